//! Tests runs with many workers. Memory and traffic must depend on the data, and not on the number of workers. Unlike
//! time, both hardly depend on the machine, so they can have fixed limits here. So can the balance between the workers,
//! which is a ratio of processor times within one run. The data has text ids and skewed events.

use std::fmt::Write as _;
use std::io::Write as _;

use crate::support::Scratch;

const MB: f64 = 1e6;

fn gzip(scratch: &Scratch, name: &str) {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(scratch.read(name).as_bytes()).unwrap();
    scratch.write(&format!("{name}.gz"), packed.finish().unwrap());
}

fn platform(agents: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&format!("simulate platform --agents {agents} --out .")).ok();
    scratch
}

struct Cost {
    /// The peak memory of the largest process.
    peak: f64,
    estimate: f64,
    bytes: f64,
    barriers: u64,
    /// For each phase, the processor time of all workers over that of the critical path.
    parallelism: [f64; 4],
    results: [String; 5],
}

fn cost(scratch: &Scratch, inputs: &str, processes: usize, threads: usize) -> Cost {
    let job = format!("{inputs} --processes {processes} --threads {threads} --rounds 6");
    scratch.run(&format!("infer {job} --out o")).ok();
    let (summary, said) = (scratch.json("o/summary.json"), scratch.run(&format!("check {job}")).ok().stdout);
    let estimate = said.split_once("about ").and_then(|(_, rest)| rest.split_once(" MB per process")).unwrap().0;
    let [peak, bytes] = ["peak_memory_bytes", "bytes_exchanged"].map(|name| summary[name].as_f64().unwrap());
    let parallelism = ["load", "blocs", "rounds", "output"].map(|phase| {
        let [all, path] = ["all_workers", "critical_path"].map(|key| summary["cpu_seconds"][phase][key].as_f64());
        all.unwrap() / path.unwrap()
    });
    let barriers = summary["cpu_seconds"]["total"]["barriers"].as_u64().unwrap();
    Cost {
        peak,
        estimate: estimate.parse::<f64>().unwrap() * MB,
        bytes,
        barriers,
        parallelism,
        results: scratch.results("o"),
    }
}

#[track_caller]
fn assert_well_estimated(cost: &Cost, shape: &str) {
    // The buffers of a run vary by a few megabytes with the machine's pace.
    let slack = 0.15 * cost.peak + 5.0 * MB;
    assert!((cost.estimate - cost.peak).abs() < slack, "{shape}: {} for {}", cost.estimate, cost.peak);
}

#[test]
#[cfg(target_os = "linux")]
fn memory_and_traffic_depend_on_the_data_and_not_on_the_workers() {
    let scratch = platform(150_000);
    ["reports.csv", "edges.csv"].iter().for_each(|name| gzip(&scratch, name));
    let plain = |processes, threads| cost(&scratch, "reports.csv --graph edges.csv", processes, threads);
    let (one, eight, many) = (plain(1, 1), plain(1, 8), plain(1, 64));
    let (apart, two, two_wide) = (plain(8, 1), plain(2, 4), plain(2, 32));
    let thin = plain(32, 1);
    let packed = cost(&scratch, "reports.csv.gz --graph edges.csv.gz", 8, 1);
    for (shape, cost) in [
        ("1x1", &one),
        ("1x8", &eight),
        ("1x64", &many),
        ("8x1", &apart),
        ("32x1", &thin),
        ("2x4", &two),
        ("2x32", &two_wide),
        ("gzip", &packed),
    ] {
        assert!(cost.results == one.results, "{shape}");
        assert_well_estimated(cost, shape);
    }
    assert!(many.peak - eight.peak < 56.0 * 1.5 * MB, "{} against {}", many.peak, eight.peak);
    for (cost, limit) in
        [(&eight, 85.0), (&many, 140.0), (&two, 110.0), (&two_wide, 185.0), (&apart, 205.0), (&thin, 520.0)]
    {
        assert!(cost.bytes < limit * MB, "{} bytes exchanged, against a limit of {limit} MB", cost.bytes);
    }
    for (cost, limit) in [(&eight, 610), (&many, 610), (&two, 1430), (&apart, 1340), (&thin, 1530)] {
        assert!(cost.barriers < limit, "{} barriers, against a limit of {limit}", cost.barriers);
    }
    // If one worker did a whole phase alone, its parallelism would be 1. Other programs on the machine disturb a run now
    // and then, so it is enough if one of three layouts reaches the limit.
    for phase in 0..4 {
        let found = [&eight, &apart, &two].map(|cost| cost.parallelism[phase]);
        assert!(found.iter().any(|&parallelism| parallelism > 4.5), "phase {phase} on 8 workers: {found:?}");
        let found = [&many, &two_wide, &thin].map(|cost| cost.parallelism[phase]);
        assert!(found.iter().any(|&parallelism| parallelism > 10.0), "phase {phase} on many workers: {found:?}");
    }
    assert!(packed.peak < 1.25 * apart.peak, "{} against {}", packed.peak, apart.peak);
}

#[test]
#[cfg(target_os = "linux")]
fn the_estimate_holds_with_many_labels() {
    let scratch = platform(60_000);
    let mut reports = String::from("agent,event,label\n");
    for (row, line) in scratch.read("reports.csv").lines().skip(1).enumerate() {
        writeln!(reports, "{line}{}", row % 7).unwrap();
    }
    scratch.write("reports.csv", reports);
    for (processes, threads) in [(1, 1), (1, 2), (4, 1)] {
        let cost = cost(&scratch, "reports.csv --graph edges.csv --form matrix", processes, threads);
        assert_well_estimated(&cost, &format!("{processes}x{threads}"));
    }
}

/// With this many processes, each would keep replicas of more than eight times its own agents.
#[test]
fn streamed_beliefs_give_the_same_results_as_replicas() {
    let scratch = Scratch::new();
    scratch.run("simulate social --agents 1200 --groups 6 --degree 80 --out .").ok();
    for (form, processes) in [("matrix", 12), ("candidates", 13)] {
        let job = format!("infer reports.csv --graph edges.csv --form {form} --rounds 3 --tolerance 0 --out o");
        let rounds = |flags: &str| {
            scratch.run(&format!("{job} {flags}")).ok();
            let summary = scratch.json("o/summary.json");
            let measured = ["graph_effect", "calibration"].map(|key| summary.get(key).unwrap().clone());
            ((scratch.results("o"), measured), summary["cpu_seconds"]["rounds"]["barriers"].as_u64())
        };
        let streaming = format!("--processes {processes} --threads 2 --checkpoint {form} --checkpoint-every 0");
        let (alone, _) = rounds("--threads 1");
        let (_, with_replicas) = rounds("--processes 2 --threads 2");
        let (streamed, with_streams) = rounds(&streaming);
        assert!(streamed == alone && with_streams > with_replicas.map(|barriers| 2 * barriers), "{form}");
        std::fs::remove_dir_all(scratch.path(&format!("{form}/checkpoint-00000003"))).unwrap();
        assert!(rounds(&streaming).0 == alone && scratch.json("o/summary.json")["resumed_from_round"] == 2, "{form}");
    }
}

#[test]
fn by_default_a_small_input_gets_few_threads() {
    let scratch = Scratch::with_crowd(60, 30, 300, 3);
    for (flags, expected) in [("", "--processes 1 --threads 1"), ("--threads 5", "--processes 1 --threads 5")] {
        let said = scratch.run(&format!("check r.csv --graph g.csv {flags}")).ok().stdout;
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn a_small_job_on_many_workers_exchanges_little() {
    let (scratch, ring) = (Scratch::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/docs/sample/ring"));
    let on = |threads| cost(&scratch, &format!("{ring}/reports.csv --graph {ring}/links.csv"), 1, threads);
    let (one, many) = (on(1), on(128));
    assert!(many.results == one.results && many.bytes < 10.0 * MB, "{}", many.bytes);
    if cfg!(target_os = "linux") {
        assert_well_estimated(&one, "1x1");
    }
}

#[test]
fn update_refuses_a_model_that_memory_cannot_hold() {
    let scratch = platform(20_000);
    scratch.run("infer reports.csv --graph edges.csv --rounds 3 --save m --out o").ok();
    scratch.write("more.csv", "agent,event,label\nnewcomer,bridge,1\n");
    let update = "update m --add-reports more.csv --threads 2 --out u --memory-limit";
    scratch.run(&format!("{update} 20M")).exits(2, &["of memory in each process", "--memory-limit"]);
    scratch.run(&format!("{update} 1G")).ok();
}

/// Some formats cannot be split, so one worker reads them and passes rows on. On three processes, each must give the
/// same results as a plain file.
#[test]
fn rows_that_one_worker_reads_for_others_arrive_intact() {
    let scratch = platform(4000);
    let edges = scratch.read("edges.csv");
    let edges: Vec<(&str, &str)> = edges.lines().skip(1).map(|line| line.split_once(',').unwrap()).collect();
    let mut nodes: Vec<&str> = edges.iter().flat_map(|&(a, b)| [a, b]).collect();
    nodes.sort_unstable();
    nodes.dedup();
    let mut graphml = String::from(r#"<graphml><key id="k" attr.name="account"/><graph>"#);
    let (mut gml, mut pajek) = (String::from("graph [\n"), format!("*Vertices {}\n", nodes.len()));
    for (node, name) in (1..).zip(&nodes) {
        writeln!(graphml, r#"<node id="n{node}"><data key="k">{name}</data></node>"#).unwrap();
        writeln!(gml, r#"node [ id {node} label "{name}" ]"#).unwrap();
        writeln!(pajek, r#"{node} "{name}""#).unwrap();
    }
    pajek += "*Edges\n";
    for [a, b] in edges.iter().map(|&(a, b)| [a, b].map(|name| 1 + nodes.binary_search(&name).unwrap())) {
        writeln!(graphml, r#"<edge source="n{a}" target="n{b}"/>"#).unwrap();
        writeln!(gml, "edge [ source {a} target {b} ]").unwrap();
        writeln!(pajek, "{a} {b}").unwrap();
    }
    scratch.write("g.graphml", graphml + "</graph></graphml>").write("g.gml", gml + "]").write("g.net", pajek);
    ["reports.csv", "edges.csv", "truth.csv"].iter().for_each(|name| gzip(&scratch, name));
    let outcome = |inputs: &str| {
        scratch.run(&format!("infer {inputs} --rounds 3 --out o")).ok();
        let summary = scratch.json("o/summary.json");
        (scratch.results("o"), summary["counts"].clone(), summary["score"].clone())
    };
    let plain = outcome("reports.csv --graph edges.csv --truth truth.csv --threads 1");
    for graph in ["edges.csv.gz", "g.graphml", "g.gml", "g.net"] {
        let spread = outcome(&format!("reports.csv.gz --graph {graph} --truth truth.csv.gz --processes 3 --threads 2"));
        assert!(spread == plain, "{graph}");
    }
}

#[test]
fn a_column_of_truths_is_matched_to_its_rows_on_any_workers() {
    let (scratch, mut wide, mut truth) = (Scratch::new(), String::from("item,ann,bob,cyd\n"), String::new());
    for row in 0..20_000 {
        let label = ["cat", "dog", "eel"][row * row / 7 % 3];
        writeln!(wide, "item-{},{label},{label},cat", row * 7919 % 20_000).unwrap();
        writeln!(truth, "{label}").unwrap();
    }
    scratch.write("w.csv", wide).write("t.csv", truth);
    gzip(&scratch, "w.csv");
    for table in ["w.csv", "w.csv.gz"] {
        scratch
            .run(&format!("infer {table} --wide --truth t.csv --method majority --processes 3 --threads 2 --out o"))
            .ok();
        let score = &scratch.json("o/summary.json")["score"];
        assert!(score["events"] == 20_000 && score["accuracy"] == 1.0, "{table}: {score}");
    }
}
