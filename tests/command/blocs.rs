//! Tests that coordinated groups (rings) are found and discounted, in fresh runs, after restarts and in updates.

use std::collections::{HashMap, HashSet};
use std::fmt::Write as _;

use rustix::process::Signal;

use crate::flags::with_ring;
use crate::support::*;

const HONEST: usize = 1500;
const ALL: &str = "reports.csv --graph edges.csv";

fn with_rings(rings: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&format!("simulate social --agents {HONEST} --groups 24 --reports-per-event 12 --rings {rings} --ring-share 0.2 --out .")).ok();
    scratch
}

fn is_member(agent: &str) -> bool {
    agent.parse::<usize>().unwrap() >= HONEST
}

fn accuracy(scratch: &Scratch, words: &str) -> f64 {
    scratch.run(&format!("{words} --truth truth.csv --out o")).ok();
    scratch.json("o/summary.json")["accuracy"].as_f64().unwrap()
}

/// Writes the rows of a file that start with an honest agent to `honest-FILE`, and the others to `ring-FILE`.
fn split(scratch: &Scratch, file: &str) {
    let text = scratch.read(file);
    let (header, rows) = text.split_once('\n').unwrap();
    for (name, wanted) in [("honest", false), ("ring", true)] {
        let rows = rows.lines().filter(|row| is_member(row.split(',').next().unwrap()) == wanted);
        scratch.write(&format!("{name}-{file}"), rows.fold(format!("{header}\n"), |all, row| all + row + "\n"));
    }
}

fn flagged(scratch: &Scratch, out: &str) -> Vec<HashMap<String, String>> {
    table(&scratch.read(&format!("{out}/blocs.csv"))).into_iter().filter(|row| row["concert"] != "0.000000").collect()
}

#[test]
fn rings_are_flagged_and_do_not_change_the_labels() {
    let (calm, scratch) = (with_rings(0), with_rings(2));
    let before = accuracy(&calm, &format!("infer {ALL}"));
    assert!(flagged(&calm, "o").is_empty() && calm.read("o/swayed.csv") == "event,label,bloc,line,reports\n");
    assert!(accuracy(&scratch, &format!("infer {ALL} --independent")) < before - 0.1);
    assert_eq!(
        scratch.read("o/blocs.csv"),
        "bloc,agents,reports,concert,events_swayed,found_by,agents_flagged,isolated\n"
    );
    assert!(accuracy(&scratch, &format!("infer {ALL}")) > before - 0.02);

    let (blocs, summary) = (flagged(&scratch, "o"), scratch.json("o/summary.json"));
    let names: HashSet<&String> = blocs.iter().map(|row| &row["bloc"]).collect();
    let (members, others): (Vec<_>, Vec<_>) =
        table(&scratch.read("o/agents.csv")).into_iter().partition(|row| is_member(&row["agent"]));
    let share = |rows: &[HashMap<String, String>]| {
        rows.iter().filter(|row| names.contains(&row["bloc"])).count() as f64 / rows.len() as f64
    };
    assert!(
        names.len() == 2 && share(&members) > 0.95 && share(&others) < 0.01,
        "{} {}",
        share(&members),
        share(&others)
    );
    let doubted = members.iter().filter(|row| row["reliability"].parse::<f64>().unwrap() < 0.3).count();
    assert!(doubted * 20 > members.len() * 19);

    assert!(blocs.iter().all(|row| row["found_by"] == "links"));
    let swayed = table(&scratch.read("o/swayed.csv"));
    let total: usize = blocs.iter().map(|row| row["events_swayed"].parse::<usize>().unwrap()).sum();
    assert!(swayed.len() > 50 && swayed.len() == total && summary["blocs"]["events_swayed"] == total);
    let votes = table(&scratch.run("infer reports.csv --method majority").ok().stdout);
    assert!(swayed.iter().all(|row| row["line"] != row["label"]
        && votes.iter().any(|vote| vote["event"] == row["event"] && vote["label"] == row["line"])));
    for text in [summary["warnings"].to_string(), scratch.read("o/report.html")] {
        assert!(names.iter().all(|name| text.contains(*name)));
    }
    assert!(scratch.read("o/report.html").contains("no proof of intent"));
    assert!(scratch.read("o/report.html").contains("The graph made a difference"));
}

#[test]
fn blocs_are_the_same_bytes_for_any_workers_and_after_a_restart() {
    let scratch = with_rings(3);
    scratch.write("groups.csv", (0..300).map(|row| format!("{},office{}\n", row % 280, row / 6)).collect::<String>());
    let command = format!("infer {ALL} --groups groups.csv --rounds 8 --tolerance 0");
    scratch
        .run(&format!("{command} --threads 1 --out one --checkpoint c --checkpoint-every 0"))
        .exits(0, &["3 blocs in concert"]);
    std::fs::remove_dir_all(scratch.path("c/checkpoint-00000008")).unwrap();
    for flags in ["--threads 2", "--threads 7", "--processes 2 --threads 2", "--processes 3 --threads 1 --checkpoint c"]
    {
        scratch.run(&format!("{command} {flags} --out o")).ok();
        assert!(scratch.results("o") == scratch.results("one"), "{flags}");
        assert_eq!(scratch.json("o/summary.json")["blocs"], scratch.json("one/summary.json")["blocs"]);
    }
    assert_eq!(scratch.json("o/summary.json")["resumed_from_round"], 7);
    scratch.run(&format!("infer {ALL} --rounds 8 --tolerance 0 --checkpoint c")).exits(2, &["checksums.groups"]);
}

#[test]
fn known_groups_work_without_a_graph() {
    let scratch = with_rings(2);
    scratch.write(
        "groups.csv",
        scratch.read("rings.csv").replace(",0", ",farm").replace(",1", ",bloc-1") + "nobody,farm\n",
    );
    let without = accuracy(&scratch, "infer reports.csv --independent");
    assert!(accuracy(&scratch, "infer reports.csv --groups groups.csv") > without + 0.1);
    let names: HashSet<String> = flagged(&scratch, "o").into_iter().map(|row| row["bloc"].clone()).collect();
    assert_eq!(names, ["farm", "bloc-1"].map(String::from).into());
    assert!(scratch.json("o/summary.json")["warnings"].to_string().contains("not in the data, not used: 1"));

    scratch.run(&format!("infer {ALL} --groups groups.csv --out o")).ok();
    assert!(scratch.read("o/blocs.csv").contains("\nfound-bloc-1,"));
    scratch.run("infer reports.csv --groups groups.csv --method bcc").exits(0, &["groups are not used"]);
    scratch
        .write("other.csv", "agent,group\nx,1\n")
        .run("infer reports.csv --groups other.csv")
        .exits(2, &["other.csv", "none of"]);
}

#[test]
fn groups_that_share_an_agent_are_one_bloc() {
    let scratch = Scratch::new();
    let chain: String =
        (0..40).map(|agent| format!("{0},g{agent}\n{1},g{agent}\n", agent * 7 % 41, (agent + 1) * 7 % 41)).collect();
    scratch.write("r.csv", (0..44).map(|agent| format!("{agent},e,yes\n")).collect::<String>());
    scratch.write("groups.csv", format!("worker,device\n{chain}41,pair\n42,pair\n43,alone\n"));
    scratch.run("infer r.csv --groups groups.csv --threads 3 --out o").ok();
    assert_eq!(
        scratch.read("o/blocs.csv"),
        "bloc,agents,reports,concert,events_swayed,found_by,agents_flagged,isolated\n\
         g0,41,41,0.000000,0,given,0,false\npair,2,2,0.000000,0,given,0,false\n"
    );
}

#[test]
fn a_ring_that_arrives_by_update_is_caught_as_in_a_fresh_run() {
    let scratch = with_rings(2);
    scratch.write("links-only.toml", "[blocs]\nattendance = false");
    let fresh = accuracy(&scratch, &format!("infer {ALL} --config links-only.toml"));
    // An update may give the same blocs other names, so each is named here after its first member.
    let blocs = || {
        let mut firsts = HashMap::new();
        let first =
            |row: &HashMap<String, String>| firsts.entry(row["bloc"].clone()).or_insert(row["agent"].clone()).clone();
        table(&scratch.read("o/agents.csv")).iter().map(first).collect::<Vec<_>>()
    };
    let of_fresh_run = blocs();
    let check = |words: &str| {
        assert!(accuracy(&scratch, words) > fresh - 0.02, "{words}");
        assert!(blocs() == of_fresh_run, "{words}");
    };
    ["reports.csv", "edges.csv"].iter().for_each(|file| split(&scratch, file));
    scratch.run("infer honest-reports.csv --graph honest-edges.csv --config links-only.toml --save m").ok();
    check("update m --add-reports ring-reports.csv --add-links ring-edges.csv --threads 3");
    assert_eq!(scratch.json("o/summary.json")["update"]["refitted"], false);

    // The ring's reports arrive first, and are believed. Then the links, or the groups, reveal the ring.
    scratch.run("update m --add-reports ring-reports.csv --save misled").ok();
    check("update misled --add-links ring-edges.csv");
    assert!(accuracy(&scratch, "update misled --groups rings.csv --save told") > fresh - 0.02);
    let told = scratch.results("o");
    scratch.run("update told --threads 3 --out o").ok();
    assert!(scratch.results("o") == told);

    for (from, to) in [("ring-reports.csv", "in/1.csv"), ("ring-edges.csv", "in/2-links.csv")] {
        scratch.write(to, scratch.read(from));
    }
    let follower = scratch.start("update m --follow in");
    wait_until(|| scratch.list("in/_applied").len() == 2);
    follower.signal(Signal::TERM);
    assert!(follower.end().exits(75, &["2-links.csv", "in concert"]).stdout.matches("2-links.csv").count() > 50);
    check("update m");
}

#[test]
fn a_graph_without_effect_is_reported() {
    let scratch = Scratch::new();
    scratch.write("r.csv", (0..60).map(|i| format!("{},{},{}\n", i % 6, i / 6, i / 6 % 2)).collect::<String>());
    scratch
        .write("g.csv", "0,1\n2,3\n")
        .run("infer r.csv --graph g.csv --out o")
        .exits(0, &["the graph made no difference"]);
    assert!(scratch.read("o/report.html").contains("The graph made no difference"));
}

#[test]
fn symmetric_evidence_is_a_tie_that_the_first_label_wins() {
    let scratch = Scratch::new();
    let agreed: String =
        (1..10).map(|event| format!("a,{event},{0}\nb,{event},{0}\n", ["x", "y", "z"][event % 3])).collect();
    for (text, flags) in
        [("a,0,y\nb,0,x\n", ""), ("a,0,z\nb,0,y\nc,0,x\n", "--graph g.csv"), (&format!("a,0,y\nb,0,x\n{agreed}"), "")]
    {
        scratch.write("r.csv", format!("agent,event,label\n{text}")).write("g.csv", "source,target\na,b\nb,c\nc,a\n");
        for seed in 0..12 {
            scratch.run(&format!("infer r.csv {flags} --seed {seed} --out o")).ok();
            let first = &table(&scratch.read("o/truths.csv"))[0];
            assert!(
                first["label"] == "x" && first["p_x"] == first["p_y"] && scratch.json("o/summary.json")["ties"] == 1,
                "{first:?}"
            );
        }
    }
}

/// An honest crowd, and in `ring.csv` 300 accounts without links that outvote it on 30 of 400 events.
fn with_hidden_ring() -> Scratch {
    let scratch = with_ring();
    scratch.write("truth.csv", scratch.read("t.csv"));
    scratch
}

#[test]
fn a_ring_without_links_is_found_by_its_attendance() {
    let scratch = with_hidden_ring();
    scratch.write("off.toml", "[blocs]\nattendance = false").write("never.toml", "[blocs]\nsure = 1.0");
    for graph in ["", "--graph g.csv"] {
        let before = accuracy(&scratch, &format!("infer r.csv {graph}"));
        assert!(flagged(&scratch, "o").is_empty());
        let command = format!("infer r.csv ring.csv {graph}");
        for off in ["--independent", "--config off.toml", "--config never.toml"] {
            assert!(accuracy(&scratch, &format!("{command} {off}")) < before - 0.04, "{off}");
        }
        assert!(accuracy(&scratch, &format!("{command} --threads 1")) > before - 0.015, "{graph}");
        let blocs = flagged(&scratch, "o");
        assert!(blocs.len() == 1 && blocs[0]["found_by"] == "attendance", "{blocs:?}");
        let (fakes, others): (Vec<_>, Vec<_>) = table(&scratch.read("o/agents.csv"))
            .into_iter()
            .filter(|row| row["bloc"] == blocs[0]["bloc"])
            .partition(|row| row["agent"].starts_with("fake"));
        assert!(fakes.len() > 280 && others.len() < 10, "{} {}", fakes.len(), others.len());
        for workers in ["--threads 7", "--processes 3 --threads 2"] {
            scratch.run(&format!("{command} {workers} --out other")).ok();
            assert!(scratch.results("other") == scratch.results("o"), "{workers}");
        }
    }
}

#[test]
fn a_hidden_ring_that_arrives_in_a_followed_folder_is_caught() {
    let scratch = with_hidden_ring();
    let before = accuracy(&scratch, "infer r.csv --save m");
    scratch.write("in/1.csv", scratch.read("ring.csv"));
    let follower = scratch.start("update m --follow in");
    wait_until(|| scratch.list("in/_applied").len() == 1);
    follower.signal(Signal::TERM);
    follower.end().exits(75, &["in concert"]);
    assert!(accuracy(&scratch, "update m") > before - 0.015);
}

#[test]
fn times_show_when_the_members_of_a_bloc_began() {
    let (scratch, mut timed) = (with_hidden_ring(), String::from("agent,event,label,at\n"));
    scratch.read("r.csv").lines().skip(1).for_each(|row| writeln!(timed, "{row},2023-01-01").unwrap());
    for row in scratch.read("ring.csv").lines().skip(1) {
        let member: usize = row[4..].split(',').next().unwrap().parse().unwrap();
        writeln!(timed, "{row},2024-03-{:02}", [10, 11, 12][member % 3]).unwrap();
    }
    scratch.write("timed.csv", timed).run("infer timed.csv --columns time=at --processes 2 --threads 2 --out o").ok();
    let began = &scratch.json("o/summary.json")["blocs"]["flagged"][0]["first_reports"];
    assert!(began["median"] == "2024-03-11 00:00:00" && began["latest"] == "2024-03-12 00:00:00", "{began}");
    assert!(began["half_within"] == "1.00 days" && scratch.read("o/report.html").contains("1.00 days"));
}

#[test]
fn weak_agents_who_choose_the_same_wrong_options_are_not_copiers() {
    let (scratch, mut random, mut exam) = (Scratch::new(), Random(5), String::from("agent,event,label\n"));
    let mut answer = |agent: usize, event: usize| match random.below(100) < if agent < 20 { 75 } else { 15 } {
        true => (event + [1, 1, 2, 3][random.below(4)]) % 4,
        false => event % 4,
    };
    for event in 0..300 {
        (0..100).for_each(|agent| writeln!(exam, "{agent},{event},{}", answer(agent, event)).unwrap());
        let shared = answer(0, event);
        ["cheat", "source"].iter().for_each(|agent| writeln!(exam, "{agent},{event},{shared}").unwrap());
    }
    scratch.write("exam.csv", exam);
    // One random order of the agents misses the pair more often than not.
    for seed in 0..4 {
        scratch.run(&format!("infer exam.csv --form candidates --seed {seed} --out o")).ok();
        let blocs = flagged(&scratch, "o");
        assert!(blocs.len() == 1 && blocs[0]["found_by"] == "copying", "{blocs:?}");
        assert!(blocs[0]["agents"] == "2" && blocs[0]["agents_flagged"] == "2", "{blocs:?}");
    }
}
