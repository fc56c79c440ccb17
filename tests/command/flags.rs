//! Tests that flags stay put between seeds and between updates, and that each rests on the agent's own reports.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;

use rustix::process::Signal;

use crate::support::*;

/// Settings under which even a little data counts as large.
const CONFINED: &str = "[blocs]\nwhole_search_rows = 0";

/// The reports of `members` accounts named `name`, each of which gives the wrong label to three of `targets` events of
/// [`Scratch::with_crowd`]. The targets are every 13th event from `first` on.
fn ring(name: &str, members: usize, (first, targets): (usize, usize)) -> String {
    let (mut rows, mut random) = (String::from("agent,event,label\n"), Random(3 + first as u64));
    for member in 0..members {
        for event in (0..3).map(|_| first + 13 * random.below(targets)).collect::<BTreeSet<_>>() {
            writeln!(rows, "{name}{member},e{event},{}", 1 - event % 2).unwrap();
        }
    }
    rows
}

/// An honest crowd in `r.csv`, and a ring without links in `ring.csv`.
pub fn with_ring() -> Scratch {
    let scratch = Scratch::with_crowd(600, 400, 8000, 2);
    scratch.write("ring.csv", ring("fake", 300, (0, 30)));
    scratch
}

/// Maps each agent in the results `out` to its cell in a column.
fn column(scratch: &Scratch, out: &str, name: &str) -> BTreeMap<String, String> {
    let rows = table(&scratch.read(&format!("{out}/agents.csv")));
    rows.into_iter().map(|row| (row["agent"].clone(), row[name].clone())).collect()
}

fn flagged(scratch: &Scratch, out: &str) -> BTreeSet<String> {
    column(scratch, out, "flagged").into_iter().filter(|(_, flag)| flag == "true").map(|(agent, _)| agent).collect()
}

fn barriers(scratch: &Scratch, command: &str) -> u64 {
    scratch.run(&format!("{command} --threads 2 --out o")).ok();
    scratch.json("o/summary.json")["cpu_seconds"]["blocs"]["barriers"].as_u64().unwrap()
}

#[test]
fn a_new_agent_does_not_redraw_the_blocs() {
    let scratch = Scratch::new();
    scratch.run("simulate social --agents 3000 --groups 100 --useless-graph --out .").ok();
    // These ids sort before all others, so every other agent and event gets a new index.
    let shifted = |file: &str| {
        let text = scratch.read(file);
        let (header, rows) = text.split_once('\n').unwrap();
        rows.lines().fold(format!("{header}\n"), |all, row| all + "a" + &row.replacen(',', ",a", 1) + "\n")
    };
    scratch.write("r.csv", shifted("reports.csv")).write("g.csv", shifted("edges.csv"));
    scratch.write("new.csv", "agent,event,label\n0,0,1\n");
    let blocs = |words: &str| {
        scratch.run(&format!("infer r.csv {words} --graph g.csv --rounds 1 --out o")).ok();
        column(&scratch, "o", "bloc").into_iter().filter(|(agent, _)| agent != "0").collect::<Vec<_>>()
    };
    let before = blocs("");
    assert!(blocs("new.csv") == before);
    assert!(blocs("--seed 1") != before, "the blocs of this graph must depend on chance");
}

#[test]
fn several_searches_agree_better_between_seeds_than_one_does() {
    // Honest reports for cover make this ring hard to find.
    let (scratch, mut random) = (with_ring(), Random(9));
    let mut cover = String::from("agent,event,label\n");
    for member in (0..300).cycle().take(900) {
        let event = 13 * random.below(30) + 1 + random.below(12);
        writeln!(cover, "fake{member},e{event},{}", event % 2).unwrap();
    }
    scratch.write("cover.csv", cover);
    let disputed = |settings: &str| {
        scratch.write("s.toml", settings);
        let of_seed = |seed| {
            scratch
                .run(&format!("infer r.csv ring.csv cover.csv --config s.toml --seed {seed} --rounds 1 --out o"))
                .ok();
            flagged(&scratch, "o")
        };
        let runs: Vec<_> = (0..6).map(of_seed).collect();
        let (always, sometimes): (Vec<_>, Vec<_>) = runs
            .iter()
            .flatten()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .partition(|agent| runs.iter().all(|run| run.contains(*agent)));
        (always.len(), sometimes.len())
    };
    let (alone, together, confined) = (disputed("[blocs]\nsearches = 1"), disputed(""), disputed(CONFINED));
    for (always, sometimes) in [together, confined] {
        assert!(always > 200 && 2 * sometimes < alone.1, "{alone:?} {together:?} {confined:?}");
    }
}

#[test]
fn large_data_is_searched_again_only_if_a_bloc_is_suspicious() {
    let scratch = with_ring();
    scratch.write("confined.toml", CONFINED).write("once.toml", format!("{CONFINED}\nsearches = 1"));
    let [once, confined] = ["once", "confined"].map(|name| format!("infer r.csv --graph g.csv --config {name}.toml"));
    assert_eq!(barriers(&scratch, &confined), barriers(&scratch, &once));
    let [once, confined] = [once, confined].map(|command| command + " ring.csv");
    assert!(2 * barriers(&scratch, &once) < barriers(&scratch, &confined));
    let (fakes, others): (Vec<_>, Vec<_>) = flagged(&scratch, "o").into_iter().partition(|id| id.starts_with("fake"));
    assert!(fakes.len() > 280 && others.len() < 5, "{} {others:?}", fakes.len());
    for workers in ["--threads 1", "--threads 7", "--processes 3 --threads 2"] {
        scratch.run(&format!("{confined} {workers} --out other")).ok();
        assert!(scratch.results("other") == scratch.results("o"), "{workers}");
    }
}

#[test]
fn large_rings_without_links_are_found() {
    let scratch = Scratch::new();
    for (agents, rings, seed) in [(4000, 2, 0), (4000, 2, 1), (4000, 2, 2), (4000, 1, 0), (20_000, 1, 0)] {
        scratch.run(&format!("simulate social --agents {agents} --rings {rings} --seed {seed} --out .")).ok();
        scratch.run("infer reports.csv --rounds 1 --threads 1 --out o").ok();
        let reporters =
            column(&scratch, "o", "reports").into_keys().filter(|id| id.parse::<usize>().unwrap() >= agents);
        let (members, others): (Vec<_>, Vec<_>) =
            flagged(&scratch, "o").into_iter().partition(|id| id.parse::<usize>().unwrap() >= agents);
        assert_eq!(scratch.json("o/summary.json")["blocs"]["in_concert"], rings);
        assert!(members.len() * 100 > reporters.count() * 95 && others.len() * 100 < agents, "{}", others.len());
    }
    scratch.run("infer reports.csv --rounds 1 --processes 3 --threads 2 --out other").ok();
    assert!(scratch.results("other") == scratch.results("o"));
}

#[test]
fn a_member_is_flagged_only_on_its_own_reports() {
    let scratch = with_ring();
    let honest: String = (1..13).map(|event| format!("honest,e{event},{}\n", event % 2)).collect();
    scratch.write("ring.csv", scratch.read("ring.csv") + &honest);
    let members = || (0..300).map(|member| format!("fake{member}")).chain(["honest", "idle"].map(String::from));
    let links =
        members().enumerate().flat_map(|(i, id)| (1..6).map(move |k| format!("{id},fake{}\n", (i + k * k * 7) % 300)));
    scratch.write("links.csv", String::from("source,target\n") + &links.collect::<String>());
    scratch.write("groups.csv", members().fold(String::from("agent,group\n"), |all, id| all + &id + ",farm\n"));
    for groups in ["", "--groups groups.csv"] {
        scratch.run(&format!("infer r.csv ring.csv --graph g.csv --graph links.csv {groups} --out o")).ok();
        let [blocs, evidence] = ["bloc", "evidence"].map(|name| column(&scratch, "o", name));
        let flagged = flagged(&scratch, "o");
        assert!(flagged.len() > 280 && flagged.iter().all(|id| id.starts_with("fake")));
        assert!(evidence.iter().all(|(id, value)| flagged.contains(id) == (value.parse::<f64>().unwrap() >= 3.0)));
        for id in ["honest", "idle"] {
            // A known group keeps all its members.
            assert_eq!((blocs[id] == blocs["fake0"], &*evidence[id]), (!groups.is_empty(), "0.000"), "{id}");
        }
        assert_eq!(scratch.json("o/summary.json")["blocs"]["agents_flagged"], flagged.len());
    }
}

#[test]
fn a_known_group_is_flagged_as_a_whole_on_large_data() {
    let scratch = with_ring();
    let members = (0..300).map(|member| format!("fake{member}")).chain(["1", "2", "3"].map(String::from));
    scratch.write("groups.csv", members.fold(String::from("agent,group\n"), |all, id| all + &id + ",farm\n"));
    scratch.write("confined.toml", CONFINED).write("more.csv", "agent,event,label\n1,new,0\n");
    let fit = "infer r.csv ring.csv --groups groups.csv --config confined.toml --save m";
    for command in [fit, "update m --add-reports more.csv"] {
        scratch.run(&format!("{command} --processes 2 --threads 2 --out o")).ok();
        let blocs = table(&scratch.read("o/blocs.csv"));
        assert!(blocs.len() == 1 && blocs[0]["bloc"] == "farm" && blocs[0]["agents"] == "303", "{blocs:?}");
        assert!(flagged(&scratch, "o").iter().all(|id| id.starts_with("fake")));
    }
}

#[test]
fn updates_keep_the_names_of_blocs_and_list_the_flags_that_change() {
    let scratch = with_ring();
    // These agents sort before the others, so a fresh run would give their bloc the earlier name.
    scratch.write("early.csv", ring("early", 300, (5, 30)));
    scratch.run("infer r.csv ring.csv --graph g.csv --save m --out o").ok();
    let mut before = (column(&scratch, "o", "bloc"), flagged(&scratch, "o"));
    let mut names = BTreeSet::from_iter(before.0.values().cloned());
    let name = before.0["fake0"].clone();
    for (batch, change) in [("add", "flagged"), ("remove", "cleared"), ("add", "flagged")] {
        let update = format!("update m --{batch}-reports early.csv");
        scratch.run(&format!("{update} --processes 2 --threads 2 --out other")).ok();
        scratch.run(&format!("{update} --threads 1 --save m --out o")).exits(0, &["the update has flagged"]);
        assert!(scratch.results("o") == scratch.results("other"));
        assert_eq!(scratch.read("o/flag_changes.csv"), scratch.read("other/flag_changes.csv"));
        let after = (column(&scratch, "o", "bloc"), flagged(&scratch, "o"));
        assert!(after.0["fake0"] == name && after.0["1"] == before.0["1"]);

        let rows = table(&scratch.read("o/flag_changes.csv"));
        let listed = |word: &str| rows.iter().filter(|row| row["change"] == word).map(|row| &row["agent"]).collect();
        let [newly, cleared]: [BTreeSet<&String>; 2] = ["flagged", "cleared"].map(listed);
        assert!(newly.iter().copied().eq(after.1.difference(&before.1)));
        assert!(cleared.iter().copied().eq(before.1.difference(&after.1)));
        let record = &scratch.json("o/summary.json")["update"];
        assert!(record["agents_flagged"] == newly.len() && record["agents_cleared"] == cleared.len());
        let early: Vec<_> = rows.iter().filter(|row| row["agent"].starts_with("early")).collect();
        assert!(
            early.len() > 280 && early.iter().all(|row| row["change"] == change && row["bloc"] == early[0]["bloc"])
        );
        // A name is never given twice, and a cleared agent is listed with the bloc that it was in.
        assert_eq!(names.insert(early[0]["bloc"].clone()), change == "flagged");
        assert!(scratch.read("o/report.html").contains(&format!("<td>{change}<td>{}", early[0]["bloc"])));
        before = after;
    }
    scratch.run("update m --out o").ok();
    assert_eq!(scratch.read("o/flag_changes.csv"), "agent,change,bloc,evidence\n");
    scratch.run("infer r.csv --out o").ok();
    assert!(!scratch.path("o/flag_changes.csv").exists());
}

#[test]
fn names_survive_a_new_fit_and_a_batch_that_is_not_searched() {
    let scratch = Scratch::with_crowd(600, 400, 8000, 2);
    let blocs = |command: &str| {
        scratch.run(&format!("{command} --save m --out o")).ok();
        column(&scratch, "o", "bloc")
    };
    // The agents 0 to 599 move up by 1000, so that a new bloc can come before them all.
    for file in ["r.csv", "g.csv"] {
        let ids = if file == "r.csv" { 1 } else { 2 };
        let cell = |(column, cell): (usize, &str)| match cell.parse::<usize>() {
            Ok(id) if column < ids => (id + 1000).to_string(),
            _ => cell.into(),
        };
        let row = |row: &str| row.split(',').enumerate().map(cell).collect::<Vec<_>>().join(",") + "\n";
        scratch.write(file, scratch.read(file).lines().map(row).collect::<String>());
    }
    blocs("infer r.csv --graph g.csv");
    scratch.write("pair.csv", "source,target\n1,2\n");
    let before = blocs("update m --add-links pair.csv");
    assert!(before["1"] != "bloc-1" && before.values().any(|name| name == "bloc-1"));
    scratch.write("gold.csv", "event,truth\ne0,0\n");
    assert!(blocs("update m --add-gold gold.csv") == before);
    assert_eq!(scratch.json("o/summary.json")["update"]["refitted"], true);

    scratch.write("in/1.csv", "agent,event,label\n1,quiet,0\n");
    let follower = scratch.start("update m --follow in");
    wait_until(|| scratch.list("in/_applied").len() == 1);
    follower.signal(Signal::TERM);
    follower.end().exits(75, &[]);
    let manifest = scratch.read(&format!("m/{}/manifest.json", scratch.list("m").last().unwrap()));
    assert!(manifest.contains("\"bloc_serial\"") && !manifest.contains("\"vote_set\""));
    assert!(blocs("update m") == before);
}

#[test]
fn an_isolated_bloc_is_listed_but_neither_flagged_nor_discounted() {
    let (scratch, mut random) = (with_ring(), Random(11));
    let mut shop = String::from("agent,event,label\n");
    for member in (0..40).cycle().take(200) {
        writeln!(shop, "paid{member},shop{},1", random.below(12)).unwrap();
    }
    scratch.write("shop.csv", shop).run("infer r.csv --out o").ok();
    assert_eq!(scratch.json("o/summary.json")["blocs"]["isolated"], 0);
    scratch.run("infer r.csv shop.csv --save m --out o").exits(0, &["1 isolated bloc (\"bloc-1\"), with 40 agents"]);
    let blocs = table(&scratch.read("o/blocs.csv"));
    assert!(blocs.len() == 1 && blocs[0]["isolated"] == "true" && blocs[0]["concert"] == "0.000000");
    assert!(column(&scratch, "o", "bloc").iter().all(|(id, bloc)| id.starts_with("paid") == (bloc == "bloc-1")));
    assert!(flagged(&scratch, "o").is_empty() && scratch.read("o/report.html").contains("<h2>Isolated blocs"));
    assert_eq!(scratch.run("infer r.csv shop.csv --independent").ok().stdout, scratch.read("o/truths.csv"));
    assert!(scratch.run("explain m --bloc bloc-1").ok().stdout.contains("on 12 events that no outsider reports on"));
    scratch.run("infer r.csv shop.csv --processes 2 --threads 3 --out other").ok();
    assert!(scratch.results("other") == scratch.results("o"));

    // A ring cannot escape its flag by adding events of its own.
    let private = (0..300).map(|member| format!("fake{member},own{0},1\nfake{member},mine{0},1\n", member % 10));
    scratch.write("private.csv", String::from("agent,event,label\n") + &private.collect::<String>());
    scratch.run("infer r.csv ring.csv private.csv --out o").ok();
    assert!(flagged(&scratch, "o").len() > 250);
    assert_eq!(scratch.json("o/summary.json")["blocs"]["isolated"], 0);
}
