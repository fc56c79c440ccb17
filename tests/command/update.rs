//! `infer --save`, `update` and `update --follow`.

use std::collections::BTreeSet;

use rustix::process::Signal;

use crate::support::*;

fn with_model(agents: usize) -> Scratch {
    let scratch = Scratch::with_crowd(agents, agents / 2, 4 * agents, 3);
    scratch.run("infer r.csv --graph g.csv --save m --out fit --threads 2").ok();
    scratch
}

/// Every byte that a model's folder holds.
fn stored(scratch: &Scratch, model: &str) -> String {
    let files = scratch.list(model).into_iter().flat_map(|snapshot| {
        scratch.list(&format!("{model}/{snapshot}")).into_iter().map(move |file| format!("{model}/{snapshot}/{file}"))
    });
    files.map(|name| String::from_utf8_lossy(&std::fs::read(scratch.path(&name)).unwrap()).into_owned()).collect()
}

fn columns(scratch: &Scratch, file: &str, names: [&str; 3]) -> Vec<[String; 3]> {
    table(&scratch.read(file)).iter().map(|row| names.map(|name| row[name].clone())).collect()
}

/// The data as a model must hold it, and seeded changes to it.
struct Plain {
    rows: [BTreeSet<String>; 2],
    random: Random,
}

impl Plain {
    fn of(scratch: &Scratch) -> Self {
        let link = |line: &str| line.split(',').collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(",");
        let links = scratch.read("g.csv").lines().skip(1).map(link).filter(|line| line.contains(',')).collect();
        Self { rows: [scratch.read("r.csv").lines().skip(1).map(String::from).collect(), links], random: Random(5) }
    }

    /// Writes add-reports, remove-reports, add-links and remove-links into a folder, with new ids among them.
    fn change(&mut self, scratch: &Scratch, folder: &str, count: usize, agents: usize) {
        for (rows, kind) in self.rows.iter_mut().zip(["reports", "links"]) {
            let removed: BTreeSet<String> =
                (0..count).map(|_| rows.iter().nth(self.random.below(rows.len())).unwrap().clone()).collect();
            let mut new = || {
                let (agent, event) = (self.random.below(agents / 5) * 6, self.random.below(agents * 6 / 10));
                if kind == "links" {
                    format!("{agent},user{}", 12 * self.random.below(agents / 10))
                } else {
                    format!("{agent},e{event},{}", event % 3)
                }
            };
            let added: BTreeSet<String> = (0..count).map(|_| new()).filter(|row| !rows.contains(row)).collect();
            for (verb, changed) in [("add", &added), ("remove", &removed)] {
                scratch.write(
                    &format!("{folder}/{verb}-{kind}"),
                    changed.iter().map(|row| format!("{row}\n")).collect::<String>(),
                );
            }
            *rows = &(&*rows - &removed) | &added;
        }
    }

    /// Fails unless some results are of this data. Returns a fresh fit's accuracy on it.
    fn assert_is_in(&self, scratch: &Scratch, out: &str) -> f64 {
        for (rows, name) in self.rows.iter().zip(["r.csv", "g.csv"]) {
            scratch.write(name, rows.iter().map(|row| format!("{row}\n")).collect::<String>());
        }
        let accuracy = scratch.accuracy("--graph g.csv");
        for (file, names) in
            [("agents.csv", ["agent", "reports", "links"]), ("truths.csv", ["event", "reports", "reports"])]
        {
            assert!(
                columns(scratch, &format!("{out}/{file}"), names) == columns(scratch, &format!("scored/{file}"), names),
                "{file}"
            );
        }
        accuracy
    }
}

const ALL: &str = "--add-reports d/add-reports --remove-reports d/remove-reports --add-links d/add-links --remove-links d/remove-links";

#[test]
fn batches_track_a_fresh_fit_with_the_same_bytes_for_any_workers() {
    let scratch = with_model(3000);
    let (mut plain, mut before) = (Plain::of(&scratch), table(&scratch.read("fit/truths.csv")));
    for count in [1, 3, 200, 2, 300] {
        plain.change(&scratch, "d", count, 3000);
        for (workers, out) in
            [("--threads 1", "one"), ("--processes 2 --threads 2", "four"), ("--threads 3 --save m", "o")]
        {
            scratch.run(&format!("update m {ALL} --truth t.csv {workers} --out {out}")).ok();
            assert!(
                scratch.results(out) == scratch.results("one")
                    && scratch.read(&format!("{out}/changes.csv")) == scratch.read("one/changes.csv"),
                "{count} {workers}"
            );
        }
        let (summary, after) = (scratch.json("o/summary.json"), table(&scratch.read("o/truths.csv")));
        assert!(summary["accuracy"].as_f64().unwrap() > plain.assert_is_in(&scratch, "o") - 0.01);
        assert!(
            summary["update"]["refitted"] == false
                && (count > 3 || summary["update"]["agents_revised"].as_u64() < Some(600)),
            "{}",
            summary["update"]
        );

        let label = |rows: &[std::collections::HashMap<String, String>], event: &String| {
            rows.iter().find(|row| row["event"] == *event).map_or(String::new(), |row| row["label"].clone())
        };
        let events: BTreeSet<&String> = before.iter().chain(&after).map(|row| &row["event"]).collect();
        let changed: Vec<_> = events
            .into_iter()
            .map(|event| [event.clone(), label(&before, event), label(&after, event)])
            .filter(|row| row[1] != row[2])
            .collect();
        assert_eq!(columns(&scratch, "o/changes.csv", ["event", "before", "after"]), changed);
        before = after;
    }
}

#[test]
fn a_change_that_comes_to_nothing_alters_nothing() {
    let scratch = with_model(300);
    let held = scratch.read("r.csv").lines().nth(1).unwrap().to_owned();
    scratch
        .write("none", "")
        .write("add", format!("{held}\n9,e1,7\n"))
        .write("remove", "9,e1,7\nghost,e1,0\n1,e1,odd\n")
        .write("links", "1,ghost\n");
    for flags in
        ["", "--add-reports none --remove-links none", "--add-reports add --remove-reports remove --remove-links links"]
    {
        scratch.run(&format!("update m {flags} --threads 3 --save m --out o")).ok();
        assert!(
            scratch.results("o") == scratch.results("fit") && scratch.read("o/changes.csv") == "event,before,after\n"
        );
    }
    let summary = scratch.json("o/summary.json");
    assert!(
        summary["update"]["reports_not_found"] == 2
            && summary["update"]["links_not_found"] == 1
            && summary["update"]["reports_already_there"] == 1
    );
    assert!(summary["warnings"].to_string().contains("not in the model: 2"));
}

#[test]
fn new_labels_work_and_a_withdrawn_agent_leaves_no_trace() {
    let scratch = with_model(300);
    scratch
        .write("new", "secret-name,fresh,-1\n7,fresh,-1\nsecret-name,only-theirs,0\n")
        .write("link", "secret-name,7\n");
    scratch.run("update m --add-reports new --add-links link --save m --out o").ok();
    assert!(scratch.read("o/changes.csv").contains("fresh,,-1") && stored(&scratch, "m").contains("secret-name"));
    scratch
        .write("gone", "secret-name,fresh,-1\nsecret-name,only-theirs,0\n")
        .run("update m --remove-reports gone --remove-links link --save m --threads 3 --out o")
        .ok();
    assert!(scratch.read("o/changes.csv").contains("only-theirs,0,\n"));
    assert!(
        ![stored(&scratch, "m"), scratch.results("o").concat()]
            .iter()
            .any(|text| text.contains("secret-name") || text.contains("only-theirs"))
    );
}

#[test]
fn a_graph_can_come_and_go_and_gold_stays() {
    let scratch = Scratch::with_crowd(300, 150, 1200, 3);
    scratch.write("gold", "e0,2\n").run("infer r.csv --gold gold --save m").ok();
    scratch.write("more", "a1,e0,0\na2,e0,0\na1,d,0\n");
    for flags in ["--add-reports more", "--add-links g.csv", "--remove-links g.csv"] {
        assert!(
            scratch.run(&format!("update m {flags} --save m --threads 2")).ok().stdout.contains("\ne0,2,1.000000,"),
            "{flags}"
        );
    }
}

#[test]
fn a_refusal_leaves_the_model_whole() {
    let scratch = with_model(300);
    let whole = stored(&scratch, "m");
    scratch.write("bad", "1,e1,0\n2,e2\n").run("update m --add-reports bad --save m").exits(2, &["bad, line 2"]);
    scratch.run("update m --remove-reports r.csv --save m").exits(2, &["no report"]);
    scratch.run("update fit").exits(2, &["no model"]);
    scratch.run("infer r.csv --method bcc --save m").exits(2, &["c-visit"]);
    assert!(stored(&scratch, "m") == whole);
    scratch.write("m/model-00000001/part-00001.bin", "cut").run("update m").exits(2, &["damaged", "part-00001.bin"]);
}

fn deliver(scratch: &Scratch, from: &str, name: &str) {
    std::fs::create_dir_all(scratch.path("in")).unwrap();
    std::fs::rename(scratch.path(from), scratch.path(&format!("in/{name}"))).unwrap();
}

#[test]
fn follow_answers_each_file_and_sets_a_bad_one_aside() {
    let scratch = with_model(300);
    let follower = scratch.start("update m --follow in --processes 2 --out o");
    let files = [
        ("1.csv", "a1,news,2\nsecret-name,news,2\n"),
        ("2.csv", "agent,event,label\n1,never,0\n\"2,e2,1\n"),
        ("3.csv", "op,agent,event,label\nremove,a1,news,2\nremove,secret-name,news,2\nadd,a1,news,1\n"),
        ("4-remove.csv", "a1,news,1\n"),
    ];
    for (name, text) in files {
        deliver(scratch.write("next", text), "next", name);
    }
    wait_until(|| scratch.list("in/_applied").len() == 3);
    let lines: Vec<serde_json::Value> =
        follower.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let news: Vec<String> = lines
        .iter()
        .filter(|line| line["event"] == "news")
        .map(|line| format!("{} {} {}", line["file"], line["before"], line["after"]))
        .collect();
    assert_eq!(news, ["\"1.csv\" null \"2\"", "\"3.csv\" \"2\" \"1\"", "\"4-remove.csv\" \"1\" null"]);
    assert!(
        scratch.read("in/_rejected/2.csv.error").starts_with("2.csv, line 3")
            && !stored(&scratch, "m").contains("secret-name")
    );
    scratch.run("update m --save m").exits(2, &["another job"]);
    follower.signal(Signal::TERM);
    follower.end().exits(75, &["2.csv is set aside", "saved the model"]);
    assert!(!scratch.read("o/truths.csv").contains("never"));
}

#[test]
fn follow_survives_kills_with_no_file_lost_or_applied_twice() {
    let results = [false, true].map(|is_killed| {
        let scratch = with_model(1200);
        let (mut plain, mut random) = (Plain::of(&scratch), Random(2));
        for batch in 0..24 {
            plain.change(&scratch, "next", 2, 1200);
            deliver(&scratch, "next", &format!("{batch:02}"));
        }
        let mut said = String::new();
        while scratch.list("in/_applied").len() < 24 {
            let follower =
                scratch.start(&format!("update m --follow in --save kept --threads {}", 1 + random.below(3)));
            let goal = if is_killed { scratch.list("in/_applied").len() + random.below(3) } else { 24 };
            wait_until(|| scratch.list("in/_applied").len() >= goal.min(24));
            std::thread::sleep(std::time::Duration::from_micros(random.below(15_000) as u64));
            follower.signal(Signal::KILL);
            said += &follower.end().stderr;
        }
        assert!(!said.contains("warning"), "{said}");
        scratch.run("update kept --out o").ok();
        plain.assert_is_in(&scratch, "o");
        scratch.results("o")
    });
    assert!(results[0] == results[1]);
}

#[test]
fn a_followed_folder_says_what_its_parts_hold() {
    let scratch = Scratch::new();
    scratch.write("r.csv", "agent,event,label\n0,1,cat\n0,2,dog\n1,1,cat\n1,2,dog\n11,1,cat\n11,2,cat\n");
    scratch.write("g.csv", "1,0\n11,1\n");
    scratch.run("infer r.csv --graph g.csv --save m --out fit").ok();
    let row = scratch.read("r.csv").lines().nth(1).unwrap().to_owned();
    scratch
        .write("links/01-remove-reports/part-0.csv", format!("agent,event,label\n{row}\n"))
        .write("links/02-links/part-0.csv", "0,11\n");
    scratch.write("links/03-more.csv", "agent,event,label\n77,1,cat\n77,2,dog\n");
    let running = scratch.start("update m --follow links --out o");
    wait_until(|| scratch.list("links/_applied").len() + scratch.list("links/_rejected").len() >= 3);
    running.signal(Signal::TERM);
    running.end().exits(75, &[]);
    let count = |out: &str, key: &str| scratch.json(&format!("{out}/summary.json"))["counts"][key].as_u64().unwrap();
    assert_eq!([count("o", "reports"), count("o", "links")], [count("fit", "reports") + 1, count("fit", "links") + 1]);
}
