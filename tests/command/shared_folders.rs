//! Tests jobs that share a folder, at the same time or one after another, and inputs that change while a job reads
//! them.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Running, Scratch, wait_until};

fn crowd() -> Scratch {
    Scratch::with_crowd(60, 30, 300, 3)
}

/// The size and checksum of every file in a folder and its subfolders.
fn files(scratch: &Scratch, folder: &str) -> BTreeMap<String, (u64, String)> {
    let mut all = BTreeMap::new();
    for name in scratch.list(folder) {
        let path = format!("{folder}/{name}");
        if scratch.path(&path).is_dir() {
            all.extend(files(scratch, &path).into_iter().map(|(inner, file)| (format!("{name}/{inner}"), file)));
        } else {
            let bytes = fs::read(scratch.path(&path)).unwrap();
            all.insert(name, (bytes.len() as u64, blake3::hash(&bytes).to_string()));
        }
    }
    all
}

/// Checks that the folder `o` has the files that its summary lists, and besides them only the `others`.
#[track_caller]
fn assert_listed(scratch: &Scratch, others: &[&str]) {
    let mut found = files(scratch, "o");
    for name in others.iter().chain(&["summary.json"]) {
        assert!(found.remove(*name).is_some(), "{name} has gone");
    }
    let found =
        found.iter().map(|(path, (bytes, checksum))| json!({ "path": path, "bytes": bytes, "blake3": checksum }));
    assert_eq!(scratch.json("o/summary.json")["outputs"], found.collect::<serde_json::Value>());
    assert!(
        scratch
            .list("o")
            .iter()
            .all(|name| scratch.path(&format!("o/{name}")).is_file() || !scratch.list(&format!("o/{name}")).is_empty())
    );
}

/// Starts a job that waits for its standard input, and returns once it has begun to read.
fn start_reading(scratch: &Scratch, words: &str) -> Running {
    let job = scratch.start_with(words, Stdio::piped());
    wait_until(|| job.stderr().contains("reading"));
    job
}

#[test]
fn a_second_job_is_kept_out_of_results_and_checkpoints() {
    let scratch = crowd();
    let mut first = start_reading(&scratch, "infer - --out o --checkpoint c");
    for words in [
        "infer r.csv --out o",
        "infer r.csv --out ./o/ --parts --processes 2",
        "compare r.csv --truth t.csv --out o",
        "simulate paper --out o",
        "reproduce --runs 1 --out o",
    ] {
        scratch.run(words).exits(2, &["another job is writing these results"]);
    }
    scratch.run("infer r.csv --checkpoint c").exits(2, &["another job is writing these checkpoints"]);
    first.child.stdin.take().unwrap().write_all(scratch.read("r.csv").as_bytes()).unwrap();
    first.end().ok();
    assert_listed(&scratch, &[]);
}

#[test]
fn a_killed_job_leaves_no_lock_and_all_outputs_can_share_a_folder() {
    let scratch = crowd();
    let everything = "--out o --checkpoint o --save o";
    drop(start_reading(&scratch, &format!("infer - {everything}")));
    scratch.run(&format!("infer r.csv {everything}")).ok();
    assert_eq!(scratch.list("o").into_iter().filter(|name| name.starts_with('.')).collect::<Vec<_>>(), [".lock"]);
}

#[test]
fn jobs_that_start_together_leave_the_results_of_one() {
    let scratch = crowd();
    for _ in 0..10 {
        let flags = ["--method majority --top 1", "--method wawa --parts=9", "--method majority --format jsonl"];
        let jobs = flags.map(|flags| scratch.start(&format!("infer r.csv --threads 2 --out o {flags}")));
        let ended = jobs.map(Running::end);
        assert!(ended.iter().any(|job| job.code == Some(0)), "{ended:?}");
        assert!(ended.iter().all(|job| job.code == Some(0) || job.stderr.contains("another job")), "{ended:?}");
        assert_listed(&scratch, &[]);
    }
}

const SUCCESSION: [&str; 7] = [
    "infer r.csv --save m --top 2 --confusion",
    "infer r.csv --parts=7 --confusion --processes 2 --threads 2",
    "infer r.csv --parts=20 --format jsonl --top 1",
    "update m --format parquet",
    "update m",
    "infer r.csv --format jsonl",
    "infer r.csv",
];

#[test]
fn a_run_removes_the_files_of_the_run_before_and_none_of_the_users() {
    for has_list in [true, false] {
        let scratch = crowd();
        let own = ["notes.txt", "truths/part-mine.csv", "truths.csv.bak", "changes.jsonl", "candidates.parquet"];
        own.iter().for_each(|name| _ = scratch.write(&format!("o/{name}"), "mine"));
        for words in SUCCESSION {
            scratch.run(&format!("{words} --out o")).ok();
            assert_listed(&scratch, &own);
            if !has_list {
                // Earlier releases wrote the same summary without this key.
                let mut summary = scratch.json("o/summary.json");
                summary.as_object_mut().unwrap().remove("outputs");
                scratch.write("o/summary.json", summary.to_string());
            }
        }
    }
}

#[test]
fn a_table_that_was_edited_or_is_an_input_is_kept() {
    let scratch = crowd();
    scratch.run("infer r.csv --out o --top 1").ok();
    scratch.write("o/candidates.csv", scratch.read("o/candidates.csv").replacen("e1,", "e2,", 1));
    scratch.run("infer r.csv --out o --format jsonl --truth o/truths.csv").exits(
        0,
        &["candidates.csv is from an earlier run, and is kept because it has been changed", "this run has read it"],
    );
    assert_listed(&scratch, &["candidates.csv", "truths.csv"]);
    assert!(scratch.json("o/summary.json")["warnings"].to_string().contains("is kept because"));
}

#[test]
fn an_edited_summary_cannot_make_a_run_remove_other_files() {
    let scratch = crowd();
    scratch.write("o/mine.csv", scratch.read("t.csv"));
    let (bytes, checksum) = files(&scratch, "o").remove("mine.csv").unwrap();
    let outputs = ["mine.csv", "../t.csv"].map(|path| json!({ "path": path, "bytes": bytes, "blake3": checksum }));
    scratch.write("o/summary.json", json!({ "outputs": outputs }).to_string());
    scratch.run("infer r.csv --out o").ok();
    assert_listed(&scratch, &["mine.csv"]);
    assert!(scratch.path("t.csv").exists());
}

#[test]
fn the_files_of_a_commit_that_failed_halfway_are_removed_too() {
    let scratch = crowd();
    scratch.run("infer r.csv --out o --format jsonl").ok();
    // The tables are published before the page, which cannot replace a folder.
    fs::remove_file(scratch.path("o/report.html")).unwrap();
    scratch.write("o/report.html/obstacle", "");
    scratch.run("infer r.csv --out o --top 1").exits(1, &["report.html"]);
    assert!(scratch.path("o/candidates.csv").exists() && !scratch.path("o/summary.json").exists());
    fs::remove_dir_all(scratch.path("o/report.html")).unwrap();
    scratch.run("infer r.csv --out o").ok();
    assert_listed(&scratch, &[]);
}

#[test]
fn an_input_that_changes_during_loading_is_refused() {
    let changes: [fn(&Scratch); 4] = [
        |scratch| fs::rename(scratch.path("twin.csv"), scratch.path("r.csv")).unwrap(),
        |scratch| _ = scratch.write("r.csv", scratch.read("twin.csv")),
        |scratch| _ = scratch.write("r.csv", "agent,event,label\n"),
        |scratch| fs::remove_file(scratch.path("r.csv")).unwrap(),
    ];
    for (change, workers) in changes.iter().flat_map(|change| [(change, "--threads 1"), (change, "--processes 2")]) {
        let scratch = crowd();
        scratch.write("twin.csv", scratch.read("r.csv").replace(",1\n", ",2\n"));
        let mut job = scratch.start_with(&format!("infer - r.csv --method majority --out o {workers}"), Stdio::piped());
        // This is more than a pipe holds, so the job has listed its files and is reading when the write returns.
        let mut stdin = job.child.stdin.take().unwrap();
        let rows: Vec<String> = (0..20_000).map(|row| format!("p{},e{},{}\n", row / 30, row % 30, row % 3)).collect();
        write!(stdin, "agent,event,label\n{}", rows.concat()).unwrap();
        change(&scratch);
        drop(stdin);
        job.end().exits(2, &["r.csv: it has changed while it was being read"]);
    }
}

/// Follows the folder `in` until `batch` has been applied, and returns what was printed on standard error.
fn follow(scratch: &Scratch, batch: Option<&str>) -> String {
    let applied = scratch.list("in/_applied").len() + usize::from(batch.is_some());
    if let Some(event) = batch {
        scratch.write(&format!("in/{event}.csv"), format!("agent,event,label\n1,{event},1\n"));
    }
    let job = scratch.start("update m --follow in --save live --out o --threads 2");
    wait_until(|| job.stderr().contains("error") || job.stderr().contains("following"));
    wait_until(|| job.stderr().contains("error") || scratch.list("in/_applied").len() == applied);
    job.signal(Signal::TERM);
    job.end().exits(75, &["saved the model"]).stderr
}

#[test]
fn following_notices_that_its_source_has_changed() {
    let scratch = crowd();
    let communities = || scratch.json("o/summary.json")["settings"]["communities"].clone();
    scratch.run("infer r.csv --save m --communities 2").ok();
    follow(&scratch, None);

    // Nothing has been applied yet, so nothing is lost by starting again.
    scratch.run("infer r.csv --save m --communities 3").ok();
    assert!(follow(&scratch, Some("first")).contains("has other settings") && communities() == 3);

    // The same fit again is no change.
    scratch.run("infer r.csv --save m --communities 3").ok();
    assert!(!follow(&scratch, Some("second")).contains("replaces"));
    assert!(["\nfirst,", "\nsecond,"].iter().all(|event| scratch.read("o/truths.csv").contains(event)));

    let before = files(&scratch, "live");
    scratch.write("more.csv", "agent,event,label\n1,more,1\n");
    for (words, change) in [
        ("update m --add-reports more.csv --save m", "m has other data"),
        ("infer r.csv --save m --communities 4", "m has other settings (communities"),
    ] {
        scratch.run(words).ok();
        scratch.run("update m --follow in --save live").exits(2, &[change, "has taken changes since"]);
        assert_eq!(files(&scratch, "live"), before);
    }

    scratch.run("infer r.csv more.csv --save m --communities 4").ok();
    assert!(follow(&scratch, None).contains("fitted to other data") && communities() == 4);
}

#[test]
fn only_one_job_follows_a_folder() {
    let scratch = crowd();
    scratch.run("infer r.csv --save m").ok();
    let first = scratch.start("update m --follow in --save one");
    wait_until(|| first.stderr().contains("following"));
    scratch.run("update m --follow in --save two").exits(2, &["another job is following this folder"]);
}
