//! Tests that the search for blocs is saved after each stage, and that nothing repeats it once it is finished.

use std::fs;

use rustix::process::Signal;

use crate::support::{Scratch, wait_until};

const JOB: &str = "infer reports.csv --graph edges.csv --rounds 3";
/// On small data, the stages after these are not saved until the last, whose number depends on the number of searches.
const STAGES: [&str; 5] = ["propagated", "merged", "links_tested", "attendance_suggested", "attendance_tested"];

/// Data with two rings, and its results in the folder `fresh`.
fn with_rings() -> Scratch {
    let scratch = Scratch::new();
    scratch.run("simulate social --agents 20000 --groups 24 --reports-per-event 12 --rings 2 --out .").ok();
    scratch.run(&format!("{JOB} --out fresh")).ok();
    assert!(scratch.json("fresh/summary.json")["blocs"]["in_concert"].as_u64() >= Some(2));
    scratch
}

/// The last stage of which the folder `saved` has a checkpoint, or 0.
fn last_stage(scratch: &Scratch) -> usize {
    scratch.list("saved").iter().filter_map(|name| name.strip_prefix("search-")?.parse().ok()).max().unwrap_or(0)
}

/// Runs the job until it has saved a later stage than before, and stops it with a signal. Returns that stage.
fn run_briefly(scratch: &Scratch, job: &str) -> usize {
    let before = last_stage(scratch);
    let running = scratch.start(&format!("{job} --checkpoint saved --out o"));
    wait_until(|| last_stage(scratch) > before || scratch.path("o/summary.json").exists());
    running.signal(Signal::TERM);
    let ended = running.end();
    assert!(matches!(ended.code, Some(0 | 75)), "{ended:?}");
    last_stage(scratch)
}

fn copy_checkpoint(scratch: &Scratch, stage: usize, to: &str) {
    let name = format!("search-{stage:08}");
    for file in scratch.list(&format!("saved/{name}")) {
        scratch.write(&format!("{to}/{name}/{file}"), fs::read(scratch.path(&format!("saved/{name}/{file}"))).unwrap());
    }
}

/// The job gets one short time slot after another, each time on another number of workers.
#[test]
fn a_job_with_short_time_slots_gets_through_the_search() {
    let scratch = with_rings();
    let mut workers = ["--threads 1", "--threads 3", "--processes 2 --threads 2"].into_iter().cycle();
    let mut stage = 0;
    while (0..5).contains(&stage) && !scratch.path("o/summary.json").exists() {
        stage = run_briefly(&scratch, &format!("{JOB} {}", workers.next().unwrap()));
        (1..=stage).for_each(|saved| copy_checkpoint(&scratch, saved, &format!("from{saved}")));
    }
    let saved: Vec<usize> = (1..=stage).filter(|stage| scratch.path(&format!("from{stage}")).exists()).collect();
    // A signal may arrive late, but a folder keeps two stages.
    assert!(saved.len() >= 2, "{saved:?}");
    for stage in saved {
        let folder = format!("from{stage}");
        let rerun = scratch.run(&format!("{JOB} {} --checkpoint {folder} --out o", workers.next().unwrap()));
        rerun.exits(0, &[&format!("going on from stage {stage} of the search")]);
        assert_eq!(
            scratch.json("o/summary.json")["resumed_from_search_stage"],
            *STAGES.get(stage - 1).unwrap_or(&"complete")
        );
        assert!(scratch.results("o") == scratch.results("fresh"), "stage {stage}");
        assert!(scratch.list(&folder).is_empty());
    }
}

/// Leaves the last two stages in the folder `saved`, by a run that cannot publish its results. Returns the last.
fn save_search(scratch: &Scratch) -> usize {
    scratch.write("blocked/truths.csv/file", "");
    assert_ne!(scratch.run(&format!("{JOB} --checkpoint saved --threads 2 --out blocked")).code, Some(0));
    last_stage(scratch)
}

#[test]
fn a_damaged_stage_is_repeated_and_a_search_of_other_data_is_ignored() {
    let scratch = with_rings();
    let stage = save_search(&scratch);
    scratch.write(&format!("saved/search-{stage:08}/part-00001.bin"), "too short");
    let rerun = scratch.run(&format!("{JOB} --checkpoint saved --out o"));
    rerun.exits(0, &[&format!("stage {stage} of the search for blocs is damaged"), "going on from stage"]);
    assert!(scratch.results("o") == scratch.results("fresh"));

    save_search(&scratch);
    scratch.write("more.csv", "agent,event,label\n1,new,1\n");
    scratch.run(&format!("{JOB} more.csv --checkpoint saved --out o")).exits(0, &["other inputs or settings"]);
    assert!(scratch.json("o/summary.json")["resumed_from_search_stage"].is_null());
}

#[test]
fn a_job_resumes_between_the_searches_of_large_data() {
    let scratch = Scratch::new();
    scratch.run("simulate social --agents 50000 --groups 24 --reports-per-event 12 --rings 2 --out .").ok();
    scratch.run(&format!("{JOB} --out fresh")).ok();
    let last = save_search(&scratch);
    assert!(last >= 11, "there must have been five searches");
    for (stage, name) in [(last, "complete"), (last - 1, "counted")] {
        copy_checkpoint(&scratch, stage, name);
        scratch.run(&format!("{JOB} --checkpoint {name} --threads 3 --out o")).ok();
        assert_eq!(scratch.json("o/summary.json")["resumed_from_search_stage"], name);
        assert!(scratch.results("o") == scratch.results("fresh"), "{name}");
    }
}

#[test]
fn checkpoints_of_the_rounds_and_models_keep_the_blocs() {
    let scratch = with_rings();
    let saving = format!("{JOB} --checkpoint saved --checkpoint-every 0 --save model --out o");
    // Barriers show whether a run has searched, whatever the speed of the machine.
    let barriers = |command: &str| {
        scratch.run(&format!("{command} --threads 3")).ok();
        assert!(scratch.results("o") == scratch.results("fresh"), "{command}");
        scratch.json("o/summary.json")["cpu_seconds"]["total"]["barriers"].as_u64().unwrap()
    };
    let (unsearched, searched) = (format!("{JOB} --independent --threads 3 --out other"), format!("{JOB} --out o"));
    scratch.run(&unsearched).ok();
    let without_search = scratch.json("other/summary.json")["cpu_seconds"]["total"]["barriers"].as_u64().unwrap();
    let limit = without_search.midpoint(barriers(&searched));
    assert!(barriers(&saving) > limit);
    assert!(barriers(&saving) < limit && barriers("update model --out o") < limit);
}
