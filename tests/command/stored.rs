//! What a release has stored must open in every later one. The fixtures of released formats are never written again.

use std::path::Path;

use crate::support::*;

fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        std::fs::create_dir_all(to).unwrap();
        from.read_dir().unwrap().flatten().for_each(|entry| copy(&entry.path(), &to.join(entry.file_name())));
    } else {
        std::fs::copy(from, to).unwrap();
    }
}

fn with_fixture(name: &str) -> Scratch {
    let scratch = Scratch::new();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name), &scratch.path(""));
    scratch
}

/// Processors may differ in the last bits.
#[track_caller]
fn assert_alike(found: &str, stored: &str) {
    assert_eq!(found.lines().count(), stored.lines().count());
    for (found, stored) in table(found).iter().zip(table(stored)) {
        let [a, b] = [found, &stored].map(|row| row["confidence"].parse::<f64>().unwrap());
        assert!(
            ["event", "label", "reports"].iter().all(|&name| found[name] == stored[name]) && (a - b).abs() < 0.01,
            "{found:?} {stored:?}"
        );
    }
}

/// The first release discounted c-visit's confidences by another formula. Either discount keeps the order of two events
/// with as many reports, unless one is disputed, so that order shows whether the stored state was taken up.
#[track_caller]
fn assert_same_order(scratch: &Scratch, stored: &str) {
    let found = table(&scratch.read("o/truths.csv"));
    let stored = table(&scratch.read(stored));
    let review = table(&scratch.read("o/review.csv"));
    assert!(found.len() == stored.len() && review.len() == found.len());
    let mut undisputed = Vec::new();
    for (found, stored) in found.iter().zip(&stored) {
        assert!(["event", "label", "reports"].iter().all(|&name| found[name] == stored[name]), "{found:?} {stored:?}");
        if !review.iter().any(|row| row["event"] == found["event"] && row["reason"] == "disputed") {
            let [now, then] = [found, stored].map(|row| row["confidence"].parse::<f64>().unwrap());
            undisputed.push((&found["reports"], now, then));
        }
    }
    let mut pairs = 0;
    for (reports, now, then) in &undisputed {
        for weaker in undisputed.iter().filter(|other| other.0 == *reports && other.2 < then - 0.002) {
            assert!(weaker.1 < *now, "{weaker:?} against {now} and {then}");
            pairs += 1;
        }
    }
    assert!(pairs >= 10, "{pairs}");
}

#[test]
fn a_checkpoint_of_format_1_resumes() {
    let scratch = with_fixture("format-1");
    // The last four methods are younger than the format.
    for method in METHODS[..10].iter().filter(|&&method| method != "majority") {
        let command =
            format!("infer r.csv --graph g.csv --method {method} --communities 2 --rounds 3 --tolerance 0 --threads 3");
        scratch.run(&format!("{command} --checkpoint {method} --out o")).exits(0, &["checkpoint of round 2"]);
        match *method {
            "c-visit" => assert_same_order(&scratch, "c-visit/truths.csv"),
            _ => assert_alike(&scratch.read("o/truths.csv"), &scratch.read(&format!("{method}/truths.csv"))),
        }
    }
}

#[test]
fn a_model_of_format_1_opens_with_its_journal() {
    let scratch = with_fixture("format-1");
    assert_eq!(scratch.list("model"), ["journal-00000002", "model-00000001", "truths.csv"]);
    scratch.run("update model --threads 3 --out o").ok();
    assert_same_order(&scratch, "model/truths.csv");
}

#[test]
fn a_later_format_is_refused_and_kept() {
    let (scratch, name) = (with_fixture("format-1"), "bcc/checkpoint-00000002/manifest.json");
    let checksum = blake3::hash(b"99\n{}");
    scratch.write(name, format!("{{\"format\":99,\"checksum\":\"{checksum}\",\"body\":{{}}}}"));
    scratch.run("infer r.csv --checkpoint bcc --checkpoint-every 0").exits(2, &["format 99", "later release"]);
    assert!(scratch.path(name).exists());
}

#[test]
fn a_ring_that_format_1_has_believed_is_caught() {
    let scratch = with_fixture("format-1-ring");
    let command = "infer r.csv --graph g.csv --communities 2 --rounds 3 --tolerance 0";
    let fresh = scratch.run(command).exits(0, &["1 bloc in concert"]).stdout;
    assert_alike(&scratch.run("update saved").exits(0, &["1 bloc in concert"]).stdout, &fresh);

    // The checkpoint goes on as it began, and says what a new run would do differently.
    let believed = scratch.run(&format!("{command} --independent --checkpoint saved")).exits(0, &["of round 2"]).stdout;
    for round in ["of round 2", "of round 3"] {
        let resumed = scratch.run(&format!("{command} --checkpoint saved --checkpoint-every 0"));
        assert_eq!(resumed.exits(0, &[round, "would judge 60 reports differently"]).stdout, believed);
    }
}

#[test]
fn candidates_of_format_2_open() {
    let (scratch, command) = (with_fixture("format-2"), "infer claims/r.csv --communities 2 --rounds 3 --tolerance 0");
    let resumed = scratch
        .run(&format!("{command} --checkpoint claims/saved --threads 3"))
        .exits(0, &["checkpoint of round 3", "candidates"]);
    assert_alike(&resumed.stdout, &scratch.read("claims/truths.csv"));
    assert_alike(&scratch.run("update claims/saved --threads 3").ok().stdout, &scratch.read("claims/truths.csv"));
}

#[test]
fn a_checkpoint_and_a_model_of_format_2_open() {
    let (scratch, command) =
        (with_fixture("format-2"), "infer r.csv --groups groups.csv --communities 2 --rounds 3 --tolerance 0");
    let resumed =
        scratch.run(&format!("{command} --checkpoint saved --threads 3")).exits(0, &["checkpoint of round 3"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    assert_alike(&scratch.run("update saved --threads 3").exits(0, &["\"farm\""]).stdout, &scratch.read("truths.csv"));
}

/// This model has given the label `bad` to a cluster of good places, and has counted each of an agent's answers.
#[test]
fn a_model_of_format_2_keeps_the_labels_that_later_rules_would_change() {
    let scratch = with_fixture("format-2-drift");
    assert_alike(&scratch.run("update saved --threads 3").ok().stdout, &scratch.read("truths.csv"));
    scratch.write("off.toml", "[c_visit]\nkeep_meaning = false");
    let resumed = scratch.run("infer r.csv --config off.toml --checkpoint saved").exits(0, &["of round 22"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    // The check against the votes comes after the last round, so it applies to a resumed run too.
    scratch.run("infer r.csv --checkpoint saved").exits(0, &["of round 22", "lost its meaning"]);
}

#[test]
fn a_model_of_format_3_opens_with_its_tallies() {
    let scratch = with_fixture("format-3");
    assert_alike(&scratch.run("update saved --threads 3").ok().stdout, &scratch.read("truths.csv"));
    let command = "infer r.csv --columns agent=agent,event=event --communities 2 --rounds 3 --tolerance 0";
    let resumed = scratch.run(&format!("{command} --checkpoint saved")).exits(0, &["checkpoint of round 3"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    scratch.write("gone.csv", "agent,event,label\nann,alone,yes\n");
    assert!(scratch.run("update saved --remove-reports gone.csv").ok().stdout.contains("\nalone,no,"));
}

const WITH_TYPOS: &str = "infer r.csv --communities 2 --rounds 3 --tolerance 0";

/// Two of the four labels in this data are typing mistakes, and format 3 has fitted them like the others.
#[test]
fn rare_labels_that_format_3_has_fitted_stay_until_the_data_changes() {
    let scratch = with_fixture("format-3-typos");
    // The second run resumes a checkpoint that the first has written.
    for round in ["of round 2", "of round 3"] {
        let resumed = scratch.run(&format!("{WITH_TYPOS} --checkpoint saved --checkpoint-every 0")).exits(0, &[round]);
        let [found, stored] = [resumed.stdout, scratch.read("truths.csv")].map(|text| table(&text));
        assert!(found.iter().map(|row| &row["label"]).eq(stored.iter().map(|row| &row["label"])));
        assert!(!resumed.stderr.contains("too rare"));
    }
    assert_alike(&scratch.run("update saved --threads 3").ok().stdout, &scratch.read("truths.csv"));
    scratch.write("more.csv", "agent,event,label\nnewcomer,e0,yes\n");
    let updated = scratch.run("update saved --add-reports more.csv").exits(0, &["2 labels are too rare"]);
    assert_eq!(updated.stdout, scratch.run(&format!("{WITH_TYPOS} more.csv")).ok().stdout);
}

#[test]
fn a_checkpoint_and_a_model_of_format_4_open_with_their_rare_labels() {
    let scratch = with_fixture("format-4");
    let resumed = scratch.run(&format!("{WITH_TYPOS} --checkpoint saved --threads 3")).exits(0, &["of round 2"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    scratch.run("update saved --threads 3 --out o").ok();
    assert_alike(&scratch.read("o/truths.csv"), &scratch.read("truths.csv"));
    assert_eq!(scratch.json("o/summary.json")["rare_labels"]["labels"], 2);
}

const WITH_TIMES: &str = "infer r.csv --columns time=at --communities 2 --rounds 3 --tolerance 0";

#[test]
fn format_3_opens_although_it_has_not_kept_the_times() {
    let scratch = with_fixture("format-3-times");
    let resumed = scratch.run(&format!("{WITH_TIMES} --checkpoint saved --threads 3")).exits(0, &["of round 2"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    assert_alike(&scratch.run("update saved").ok().stdout, &scratch.read("truths.csv"));
    scratch.write("more.csv", "agent,event,label,at\na1,e0,yes,500\n");
    scratch.run("update saved --add-reports more.csv --columns time=at").exits(2, &["have no times"]);
}

#[test]
fn format_4_opens_with_its_times() {
    let scratch = with_fixture("format-4-times");
    let resumed = scratch.run(&format!("{WITH_TIMES} --checkpoint saved --threads 3")).exits(0, &["of round 2"]);
    assert_alike(&resumed.stdout, &scratch.read("truths.csv"));
    // The model has "yes" at time 1 and "no" at time 3, and its journal adds "yes" at time 5.
    for (flag, row, label) in [("add", "no,4", "yes"), ("add", "no,6", "no"), ("remove", "yes,5", "no")] {
        scratch.write("batch.csv", format!("agent,event,label,at\nann,solo,{row}\n"));
        let updated = scratch.run(&format!("update saved --{flag}-reports batch.csv --columns time=at")).ok();
        assert!(updated.stdout.contains(&format!("\nsolo,{label},")), "{flag} {row}");
    }
}

#[test]
fn format_4_opens_with_its_blocs_and_at_each_stage_of_their_search() {
    let scratch = with_fixture("format-4-blocs");
    let command = "infer r.csv --graph g.csv --config large.toml --communities 2 --rounds 3 --tolerance 0 --threads 3";
    let check = |command: &str, message: &str| {
        let ended = scratch.run(command).exits(0, &[message, "(\"bloc-3\"), with 10 agents"]);
        assert_alike(&ended.stdout, &scratch.read("truths.csv"));
    };
    check(&format!("{command} --checkpoint saved"), "of round 2");
    check("update saved", "reading the model");
    for stage in 1..=11 {
        let name = format!("search-{stage:08}");
        copy(&scratch.path(&format!("stages/{name}")), &scratch.path(&format!("from{stage}/{name}")));
        check(&format!("{command} --checkpoint from{stage}"), &format!("going on from stage {stage}"));
    }
}
