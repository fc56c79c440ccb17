//! Tests the results of `infer`, and that they do not depend on the workers or the order of the rows.

use crate::support::*;

#[test]
fn the_bytes_depend_on_neither_workers_nor_row_order() {
    // The larger set has several agents in a block, and more than fit in the pool of s-visit.
    for (agents, methods) in [(90, &METHODS[..]), (4500, &METHODS[..2])] {
        let scratch = Scratch::with_crowd(agents, agents / 2, 5 * agents, 3);
        for name in ["r", "g"] {
            let (text, mut random) = (scratch.read(&format!("{name}.csv")), Random(1));
            let mut lines: Vec<&str> = text.lines().collect();
            (2..lines.len()).for_each(|i| lines.swap(i, 1 + random.below(i)));
            scratch.write(&format!("{name}2.csv"), lines.join("\n"));
        }
        for method in methods {
            let run = |flags: &str| {
                scratch.run(&format!("infer {flags} --method {method} --rounds 12 --confusion --out o")).ok();
                (scratch.results("o"), scratch.read("o/confusion.csv"))
            };
            let alone = run("r.csv --graph g.csv --threads 1");
            for workers in ["--threads 2", "--threads 5", "--processes 3", "--processes 2 --threads 2"] {
                assert!(run(&format!("r.csv --graph g.csv {workers}")) == alone, "{method} {workers}");
            }
            assert!(run("r2.csv --graph g2.csv --truth t.csv --threads 3") == alone, "{method} shuffled");
        }
    }
}

#[test]
fn several_starts_make_small_data_depend_less_on_the_seed() {
    let scratch = Scratch::new();
    for (name, copy) in [("reports", "r"), ("links", "g"), ("truth", "t")] {
        let path = format!("{}/docs/sample/{name}.csv", env!("CARGO_MANIFEST_DIR"));
        scratch.write(&format!("{copy}.csv"), std::fs::read(path).unwrap());
    }
    scratch.write("one.toml", "[c_visit]\nstarts = 1");
    let worst = |flags: &str| {
        (0..6).map(|seed| scratch.accuracy(&format!("--graph g.csv --seed {seed} {flags}"))).fold(1.0, f64::min)
    };
    assert!(worst("--config one.toml") < 0.6);
    assert!(worst("") > 0.75);
}

#[test]
fn the_graph_makes_up_for_few_reports() {
    let scratch = Scratch::with_crowd(3000, 1000, 7000, 4);
    let [voting, alone, with_graph, stochastic] =
        ["--method majority", "", "--graph g.csv", "--graph g.csv --method s-visit"]
            .map(|flags| scratch.accuracy(flags));
    assert!(
        alone > voting - 0.01 && with_graph > alone + 0.05 && stochastic > voting + 0.05,
        "{voting} {alone} {with_graph} {stochastic}"
    );
    assert!(scratch.accuracy("--graph g.csv --communities 40") > with_graph - 0.03);
}

#[test]
fn a_graph_unrelated_to_the_reports_is_ignored() {
    let scratch = Scratch::with_crowd(3000, 1000, 9000, 4);
    let trust = |graph: &str| {
        scratch.run(&format!("infer r.csv --graph {graph} --out o")).ok();
        scratch.json("o/summary.json")["graph_trust"].as_f64().unwrap()
    };
    // The same graph, with its agents shuffled.
    let links = table(&scratch.read("g.csv"));
    let ids: std::collections::BTreeSet<&String> = links.iter().flat_map(|link| link.values()).collect();
    let (mut shuffled, mut random): (Vec<_>, _) = (ids.iter().copied().collect(), Random(1));
    (1..shuffled.len()).for_each(|last| shuffled.swap(last, random.below(last + 1)));
    let new_id: std::collections::HashMap<_, _> = ids.into_iter().zip(shuffled).collect();
    let rows = links.iter().map(|link| format!("{},{}\n", new_id[&link["source"]], new_id[&link["target"]]));
    scratch.write("useless.csv", format!("source,target\n{}", rows.collect::<String>()));
    assert!(trust("g.csv") > 0.9 && trust("useless.csv") < 0.7);
    assert!(scratch.accuracy("--graph useless.csv") > scratch.accuracy("") - 0.015);
}

#[test]
fn an_agent_linked_to_everyone_takes_no_side() {
    let scratch = Scratch::with_crowd(12_000, 3000, 24_000, 4);
    let name = |agent: usize| if agent.is_multiple_of(4) { format!("user{agent}") } else { agent.to_string() };
    let links: String = (0..12_000).map(|agent| format!("hub,{}\n", name(agent))).collect();
    scratch.write("g.csv", scratch.read("g.csv") + &links).run("infer r.csv --graph g.csv --out o").ok();
    let hub = table(&scratch.read("o/agents.csv")).into_iter().find(|row| row["agent"] == "hub").unwrap();
    assert!(hub[&format!("weight_{}", hub["community"])].parse::<f64>().unwrap() < 0.5, "{hub:?}");
    assert_eq!(scratch.json("o/summary.json")["converged"], true);
}

#[test]
fn a_community_with_one_answer_does_not_make_it_the_truth() {
    let scratch = Scratch::new();
    for (name, sample) in [("r.csv", "reports"), ("g.csv", "links"), ("t.csv", "truth")] {
        scratch.write(name, std::fs::read(format!("{}/docs/sample/{sample}.csv", env!("CARGO_MANIFEST_DIR"))).unwrap());
    }
    assert!(scratch.accuracy("--graph g.csv") > scratch.accuracy("--method majority") + 0.1);
}

#[test]
fn a_rare_label_stays_rare() {
    for seed in 0..8 {
        let (scratch, mut random) = (Scratch::new(), Random(seed));
        let truth = |event: usize| usize::from(event.is_multiple_of(10));
        let mut report = |event: usize| {
            let agent = random.below(30);
            format!(
                "{agent},{event},{}\n",
                if random.below(100) < 20 + 2 * agent { truth(event) } else { random.below(2) }
            )
        };
        scratch.write("r.csv", (0..1800).map(|i| report(i / 3)).collect::<String>());
        scratch.write("t.csv", (0..600).map(|event| format!("{event},{}\n", truth(event))).collect::<String>());
        assert!(scratch.accuracy("") > scratch.accuracy("--method majority") + 0.03, "seed {seed}");
    }
}

#[test]
fn the_outputs_have_the_documented_files_and_columns() {
    let scratch = Scratch::with_crowd(60, 40, 400, 3);
    let ended =
        scratch.run("infer r.csv --graph g.csv --truth t.csv --confusion --communities 2 --processes 2 --out o").ok();
    assert_eq!(ended.stdout, "");
    let heads = ["truths", "agents", "confusion"]
        .map(|name| scratch.read(&format!("o/{name}.csv")).lines().next().unwrap().to_owned());
    assert_eq!(
        heads,
        [
            "event,label,confidence,reports,p_0,p_1,p_2",
            "agent,reports,links,reliability,community,weight_0,weight_1,bloc,flagged,evidence",
            "agent,truth,label,probability"
        ]
    );
    assert_eq!(scratch.run("infer r.csv --graph g.csv --communities 2").ok().stdout, scratch.read("o/truths.csv"));

    let (summary, truths, agents) =
        (scratch.json("o/summary.json"), table(&scratch.read("o/truths.csv")), table(&scratch.read("o/agents.csv")));
    let right = truths
        .iter()
        .filter(|row| row["label"] == (row["event"][1..].parse::<usize>().unwrap() % 3).to_string())
        .count();
    assert_eq!(summary["accuracy"], right as f64 / 40.0);
    let total = |rows: &[std::collections::HashMap<String, String>], column: &str| {
        rows.iter().map(|row| row[column].parse::<f64>().unwrap()).sum::<f64>()
    };
    assert_eq!(
        [total(&truths, "reports"), total(&agents, "reports")],
        [summary["counts"]["reports"].as_f64().unwrap(); 2]
    );
    assert_eq!(total(&agents, "links"), 2.0 * summary["counts"]["links"].as_f64().unwrap());
    assert!((total(&table(&scratch.read("o/confusion.csv")), "probability") - 180.0).abs() < 1e-2);
    assert!(
        summary["method"] == "c-visit"
            && summary["resumed_from_round"].is_null()
            && summary["settings"]["processes"] == 2
    );
    assert_eq!(summary["rounds"], summary["trace"].as_array().unwrap().len());
    assert!(summary["bytes_exchanged"].as_u64() > Some(0) && summary["seconds"]["load"].is_number());
    let communities = scratch.json("o/communities.json");
    assert_eq!(
        communities["communities"]
            .as_array()
            .unwrap()
            .iter()
            .map(|community| community["size"].as_u64().unwrap())
            .sum::<u64>(),
        60
    );
    assert!(communities["communities"][0]["link_density"].as_f64() > Some(0.0));
}

#[test]
fn votes_ties_repeats_and_the_order_of_ids() {
    let scratch = Scratch::new();
    scratch.write("r.csv", "a,10,no\nb,10,yes\na,007,yes\na,007,yes\na,7,no\na,7,yes\nb,7,yes\nb,x,\n");
    scratch
        .run("infer r.csv --method majority --out o --threads 3")
        .exits(0, &["repeated reports", "empty label", "further labels"]);
    let expected = "event,label,confidence,reports,p_no,p_yes\n7,yes,0.666667,3,0.333333,0.666667\n10,no,0.500000,2,0.500000,0.500000\n007,yes,1.000000,1,0.000000,1.000000\n";
    assert_eq!(scratch.read("o/truths.csv"), expected);
    let summary = scratch.json("o/summary.json");
    assert_eq!(
        ["repeated_reports", "conflicting_reports", "empty_labels"].map(|count| summary["counts"][count].clone()),
        [1, 1, 1]
    );
    assert_eq!(summary["ties"], 1);
}

#[test]
fn flags_win_over_the_config_file() {
    let scratch = Scratch::with_crowd(30, 20, 100, 2);
    scratch.write("c.toml", "method = 'visit'\nrounds = 3\ntolerance = 0\nseed = 5\nthreads = 3\ngraph = ['g.csv']\nout = 'unused'\n[prior]\ng0 = 2.5\n");
    scratch.run("infer r.csv --config c.toml --rounds 4 --out o").ok();
    let summary = scratch.json("o/summary.json");
    assert!(
        summary["method"] == "visit"
            && summary["rounds"] == 4
            && summary["converged"] == false
            && summary["counts"]["links"].as_u64() > Some(0)
    );
    assert!(
        summary["settings"]["seed"] == 5
            && summary["settings"]["threads"] == 3
            && summary["settings"]["prior"]["g0"] == 2.5
    );
    assert!(summary["trace"][3]["elbo"].as_f64() > summary["trace"][0]["elbo"].as_f64());

    scratch
        .write("paper.toml", include_str!("../../configs/paper.toml"))
        .run("infer r.csv --graph g.csv --config paper.toml")
        .ok();
    scratch
        .write("c.toml", "seed = 1\n[prior]\nalfa = 1\n")
        .run("infer r.csv --config c.toml")
        .exits(2, &["c.toml, line 3", "alfa"]);
    for flags in [
        "--communities 0",
        "--rounds 0",
        "--tolerance nan",
        "--tolerance -1",
        "--threads 0",
        "--method none",
        "--config none",
        "--rank 1",
        "--out r.csv",
    ] {
        scratch.run(&format!("infer r.csv {flags}")).exits(2, &["error"]);
    }
}

#[test]
fn running_out_of_rounds_is_a_warning() {
    let scratch = Scratch::with_crowd(30, 20, 100, 2);
    assert_eq!(
        table(&scratch.run("infer r.csv --graph g.csv --rounds 2").exits(0, &["not converged"]).stdout).len(),
        20
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    let scratch = Scratch::with_crowd(600, 20_000, 40_000, 2);
    let script =
        format!("set -o pipefail; '{}' infer r.csv --method majority | head -n 1", env!("CARGO_BIN_EXE_corroborate"));
    let output =
        std::process::Command::new("bash").args(["-c", &script]).current_dir(scratch.path("")).output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"event,"), "{output:?}");
}
