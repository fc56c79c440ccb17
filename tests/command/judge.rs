//! Tests the judge of readings: what it refuses, what it only warns about, and what it suggests.

use crate::support::*;

const AGENTS: usize = 6;
const EVENTS: usize = 60;

/// An agent's label for an event, from 1 to 3. It is the event's true label about four times in five.
fn label(agent: usize, event: usize) -> usize {
    let mut random = Random((agent * 1000 + event) as u64);
    random.below(2);
    1 + if random.below(10) < 7 { event % 3 } else { random.below(3) }
}

/// A number from 1 to 3 that has nothing to do with the event.
fn noise(agent: usize, event: usize) -> usize {
    let mut random = Random((event * 77 + agent + 5) as u64);
    random.below(2);
    1 + random.below(3)
}

/// A long table with a row for each agent and event.
fn long(header: &str, row: impl Fn(usize, usize) -> String) -> String {
    let rows = (0..EVENTS).flat_map(|event| (0..AGENTS).map(move |agent| (agent, event)));
    rows.fold(header.to_owned(), |text, (agent, event)| text + &row(agent, event) + "\n")
}

/// A grid with the columns `item` and `rater0` to `rater4`, and one more.
fn grid(name: &str, cell: impl Fn(usize, Vec<usize>) -> usize) -> String {
    let row = |event: usize| {
        let labels: Vec<usize> = (0..5).map(|agent| label(agent, event)).collect();
        let cells: String = labels.iter().map(|label| format!("{label},")).collect();
        format!("e{event},{cells}{}\n", cell(event, labels))
    };
    format!("item,rater0,rater1,rater2,rater3,rater4,{name}\n") + &(0..EVENTS).map(row).collect::<String>()
}

/// Runs `check` on a file, and returns all that it prints.
#[track_caller]
fn check(file: &str, flags: &str, code: i32) -> String {
    let ended = Scratch::new().write("x", file).run(&format!("check x {flags}")).exits(code, &[]);
    ended.stdout + &ended.stderr
}

#[track_caller]
fn assert_has(text: String, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} in {text}");
}

#[test]
fn a_sound_table_gets_no_warning() {
    let file =
        long("worker,task,label,sure,topic\n", |a, e| format!("w{a},e{e},{},{},t{}", label(a, e), noise(a, e), e % 4));
    assert!(!check(&file, "", 0).contains("warning"));
    assert!(!check(&grid("rater5", |event, _| label(5, event)), "--wide", 0).contains("warning"));
}

#[test]
fn a_guess_that_fails_is_refused_and_the_same_choice_by_the_user_gets_a_warning() {
    let named = "--columns agent=worker,event=task,label=label";
    let with = |name: &str, row: &dyn Fn(usize, usize) -> String| long(&format!("worker,task,label,{name}\n"), row);
    for (file, cause, hint) in [
        (with("judge", &|a, e| format!("me,e{e},{},w{a}", label(a, e))), "tells those rows apart", "agent=judge"),
        (with("image", &|a, e| format!("w{a},{a}-{e},{},e{e}", label(a, e))), "never meet", "event=image"),
        (with("said", &|a, e| format!("w{a},e{e},{},{}", e % 3, label(a, e))), "same for all agents", "label=said"),
        (with("said", &|a, e| format!("w{a},e{e},{},{}", noise(a, e), label(a, e))), "no agreement", "label=said"),
        (with("part", &|a, e| format!("w{a},e{},{},p{}", e / 2, label(a, e), e % 2)), "rows apart", "event=task+part"),
    ] {
        assert_has(check(&file, "", 2), &[cause, &format!("pass --columns {hint}\n")]);
        assert_has(check(&file, named, 0), &["warning", cause]);
        assert!(!check(&file, &format!("--columns {hint}"), 0).contains("warning"), "{hint}");
    }
}

#[test]
fn a_table_with_nothing_better_to_offer_is_read_with_a_warning() {
    let header = "worker,task,label\n";
    for flags in ["", "--columns agent=worker,event=task,label=label"] {
        let warns =
            |row: &dyn Fn(usize, usize) -> String, cause| assert_has(check(&long(header, row), flags, 0), &[cause]);
        warns(&|a, e| format!("me,{a}-{e},{}", label(a, e)), "single agent");
        warns(&|a, e| format!("{a}-{e},poll,{}", label(a, e)), "single event");
        warns(&|a, e| format!("w{a},{a}-{e},{}", label(a, e)), "never meet");
        warns(&|a, e| format!("{a}-{e},e{e},{}", label(a, e)), "only one report");
        warns(&|a, e| format!("w{a},e{e},{}", (a + e) % 3), "little or no agreement");
    }
}

#[test]
fn all_files_are_judged_together() {
    let scratch = Scratch::new();
    for a in 0..AGENTS {
        // The files differ in the order of their columns, and some of them cannot be divided among workers.
        let rows = (0..EVENTS).map(|e| serde_json::json!({ "item": e, "label": e % 3, "decision": label(a, e) }));
        let csv = (0..EVENTS).map(|e| format!("{e},{},{}\n", e % 3, label(a, e)));
        let text = if a % 2 == 0 {
            rows.collect::<serde_json::Value>().to_string()
        } else {
            csv.fold("item,label,decision\n".into(), |text: String, row| text + &row)
        };
        scratch.write(&format!("judges/j{a}"), text);
    }
    let message = |workers: &str| {
        scratch
            .run(&format!("infer judges --columns agent=@file -q {workers}"))
            .exits(2, &["agent=@file,label=decision"])
            .stderr
    };
    assert_eq!(message("--threads 1"), message("--threads 5"));
    message("--processes 2 --threads 2 --out o");
    scratch.run("infer judges").exits(2, &["agent=@file,label=decision"]);

    let batch = |term: usize, events: fn(usize) -> usize| {
        long("worker,task,label\n", |a, e| format!("w{a},{e},{}", label(a + term, events(e))))
    };
    scratch.write("terms/1", batch(0, |e| e)).write("terms/2", batch(9, |e| e + e / 3));
    scratch.run("check terms").exits(2, &["event=task+@file"]);
    // If the second file has the same events again, its name is no part of the event.
    scratch.write("terms/2", batch(9, |e| e)).run("check terms").ok();
}

#[test]
fn nothing_is_suggested_unless_one_reading_alone_passes() {
    let header = "worker,task,a,b,c,d,e,f,g,kind,size\n";
    let file =
        long(header, |a, e| format!("w{a},e{e},{}{},{}", format!("x{a},").repeat(7), label(a, e), label(a + 9, e)));
    let message = check(&file, "", 2);
    assert!(!message.contains("Only one reading") && message.lines().all(|line| line.len() < 120), "{message}");
    assert_has(
        message,
        &["label=NAME", "\n  task          60  e0\n", "\n  kind           3  ", "\n  size           3  "],
    );
    // Agreement alone does not show which id is the agent.
    let file = |header| long(header, |a, e| format!("w{a},e{e},{}", label(a, e)));
    assert_has(check(&file("this,that,said\n"), "", 2), &["agent=NAME,event=NAME,label=NAME"]);
    assert_has(check(&file("this,image,said\n"), "", 2), &["agent=this,event=image,label=said"]);
}

#[test]
fn a_file_without_a_header_needs_evidence_for_its_first_three_columns() {
    let file = long("", |a, e| format!("w{a},e{e},{},{}", label(a, e), 1_700_000_000 + e * 9 + a));
    assert_has(check(&file, "", 0), &["there is no header"]);
    let file = long("", |a, e| format!("w{a},e{e},{},{}", noise(a, e), label(a, e)));
    assert_has(check(&file, "", 2), &["no agreement", "label=NAME"]);
    assert!(!check(&file, "--columns agent=1,event=2,label=4", 0).contains("warning"));
    check(&file, "--columns label=1000000", 2);
    assert_has(check("ann,e1,yes,a,b,c,d,e\nbob,e1,no,f,g,h,i,j\n", "", 0), &["reports    2 "]);
    // Data that happens to equal the columns' numbers is no header.
    assert_has(check("1,2,3\n4,5,6\n", "--columns agent=1,event=2,label=3", 0), &["reports    2 "]);
    assert_has(
        check(&grid("rater5", |e, _| label(5, e)).replace("item", ""), "", 2),
        &["looks like a header", "--wide"],
    );
    assert_has(check(&long("", |a, e| format!("e{e},w{a},{}", label(a, e))), "", 0), &["swapped"]);
}

#[test]
fn a_grid_column_with_another_kind_of_name_is_refused_unless_it_behaves_like_an_agent() {
    let majority =
        |_, labels: Vec<usize>| (1..4).max_by_key(|label| labels.iter().filter(|own| *own == label).count()).unwrap();
    for file in [
        grid("MV", majority),
        grid("wave", |e, _| 1 + e / 30),
        grid("hard", |e, _| noise(0, e)),
        grid("y_true", |e, _| 1 + e % 3),
    ] {
        assert_has(check(&file, "--wide", 2), &["pass --columns agent=rater0..rater4"]);
    }
    let expert = grid("expert", |event, _| label(5, event));
    assert_has(check(&expert, "--wide", 0), &["\"expert\" (the name is unlike", "agents     6"]);
    assert!(!check(&expert, "--wide --columns agent=rater0..expert", 0).contains("warning"));
}

#[test]
fn marks_match_by_value() {
    let spellings = ["-1", "-1.0", "-1.000e+00", "0.0", "-0.0", "9.9e1"];
    let file = long("worker,task,label\n", |a, e| {
        format!("w{a},e{e},{}", if e == 0 { spellings[a].into() } else { label(a, e).to_string() })
    });
    assert_has(check(&file, "--missing=-1,0,99", 0), &["labels     3:", "(--missing sets them): 6"]);
    assert_has(check(&(file + "w0,e0,099\n"), "--missing=-1,0,99", 0), &["labels     4:"]);
}

#[test]
fn known_labels_that_nobody_reported_are_pointed_out() {
    let scratch = Scratch::new();
    scratch.write("r", long("worker,task,label\n", |a, e| format!("w{a},e{e},{}", label(a, e))));
    let known = |of: fn(usize) -> usize| {
        (0..EVENTS).fold("task,truth\n".to_owned(), |text, e| text + &format!("e{e},{}\n", of(e)))
    };
    for flag in ["truth", "gold"] {
        let run = |more: &str| scratch.run(&format!("infer r --{flag} k {more}"));
        scratch.write("k", known(|e| 1 + e % 4));
        run("").exits(0, &[&format!("15 of 60 rows of the {flag} have a label that nobody reported")]);
        scratch.write("k", known(|e| e % 3));
        run("").exits(2, &["from 0"]);
        run(&format!("--{flag}-columns label=truth")).exits(0, &["20 of 60 rows"]);
    }
}

#[test]
fn anonymous_votes_in_rows_all_count() {
    let scratch = Scratch::new();
    let votes = long("item,label\n", |a, e| format!("e{e},{}", label(a, e)));
    scratch.write("votes/1", &votes).write("votes/2", &votes);
    scratch.run("check votes/1").exits(2, &["pass --columns agent=@anonymous"]);
    assert_has(scratch.run("check votes --columns agent=@anonymous --threads 3").ok().stdout, &["reports    720 "]);
    let lists = long("", |a, e| format!("e{e}\t[{}, 1, {}]", label(a, e), 1 + e % 3));
    assert_has(
        check(&lists, "--columns agent=@anonymous,event=1,label=2[]", 0),
        &["reports    1080 ", "events     60"],
    );
}

#[test]
fn responses_that_were_not_submitted_are_skipped() {
    let response = |a: usize, e: usize| serde_json::json!({ "user_id": a, "value": label(a, e), "status": (["discarded", "draft"].get(a).unwrap_or(&"submitted")) });
    let record = |e: usize| {
        format!("{}\n", serde_json::json!({ "id": e, "q": (0..AGENTS).map(|a| response(a, e)).collect::<Vec<_>>() }))
    };
    let flags = "--columns agent=q[].user_id,event=id,label=q[].value";
    assert_has(check(&(0..EVENTS).map(record).collect::<String>(), flags, 0), &["reports    240 from 360 rows"]);
}

#[test]
fn a_graph_whose_rows_are_not_links_is_refused() {
    let scratch = Scratch::new();
    scratch.write("r", long("worker,task,label\n", |a, e| format!("w{a},e{e},{}", label(a, e))));
    let survey = (0..AGENTS).map(|a| format!("w{a},w{},w{},NA\n", (a + 1) % AGENTS, (a + 2) % AGENTS));
    scratch.write("g", survey.fold("ego,alter1,alter2,alter3\n".to_owned(), |text, row| text + &row));
    let listed = scratch.run("check r --graph g --graph-format adjacency").ok().stdout;
    assert_has(listed, &["links      12 from", "agents     6,"]);
    scratch.write("g", "w0 w0 w1 w1 w2 w2 w3 w3 w4\nw1 w2 w2 w3 w3 w4 w4 w5 w5\n");
    scratch.run("check r --graph g").exits(2, &["transpose"]);
    scratch.write("g", (0..900).map(|pair| format!("w{},w{}\n", pair / 30, pair % 30)).collect::<String>());
    scratch.write("m", "a,b,c,d,e,f\n".to_owned() + &"w0,0,1,0,1,1\n".repeat(8));
    scratch.run("check r --graph m --graph-columns a,b").exits(2, &["adjacency matrix"]);
    scratch.run("infer r --graph g").exits(0, &["nearly every pair of agents is linked"]);
}

#[test]
fn a_grid_column_is_not_dropped_for_its_values_alone() {
    let row = |a: usize| format!("p{a},{},{},{},{}\n", noise(a, 1), noise(a, 2), noise(a, 3), 10 + a);
    let file = (0..40).map(row).fold("participant,few,some,several,dozens\n".to_owned(), |text, row| text + &row);
    assert_has(check(&file, "--by-agent", 2), &["\"dozens\" (the values", "event=NAME"]);
    assert_has(check(&file, "--by-agent --columns event=few..dozens", 0), &["events     4"]);
    assert_has(check(&grid("rater5", |event, _| label(5, event)), "--by-agent", 0), &["named like agents"]);
    let file = long("id,valence,arousal\n", |a, e| format!("e{e},{},{}", label(a, e), label(a + 9, e)));
    assert_has(check(&file, "--wide", 0), &["not a grid"]);
}

#[test]
fn a_range_of_numbers_is_all_names_or_all_positions() {
    let file = grid("x", |event, _| label(5, event)).replace("rater", "").replace(",x\n", ",5\n");
    assert_has(check(&file, "--wide --columns agent=2..5", 0), &["agents     4,"]);
    assert_has(check(&file, "--wide --columns agent=2..7", 0), &["agents     6,"]);
}

#[test]
fn pythons_nan_in_json_is_an_empty_cell() {
    let row = |a, e| {
        format!(
            r#"{{"worker": {a}, "task": "\"NaN{e}", "x": NaN, "label": {}}}"#,
            if a == 0 { "NaN".into() } else { label(a, e).to_string() }
        )
    };
    assert_has(check(&long("", row), "", 0), &["reports    300 from 360 rows", "NaN0"]);
}

#[test]
fn two_sets_of_labels_are_refused_only_if_they_meet_on_events() {
    let scratch = Scratch::new();
    let batch = |stem: &str, words: [&str; 2]| {
        long("worker,task,label\n", |a, e| format!("w{a},{stem}{e},{}", words[label(a, e) % 2]))
    };
    scratch.write("batches/1", batch("e", ["pos", "neg"])).write("batches/2", batch("e", ["good", "bad"]));
    scratch.run("check batches").exits(2, &["on the same events"]);
    scratch.write("batches/2", batch("other", ["good", "bad"])).run("check batches").ok();
    assert_has(check(&(batch("e", ["0", "1"]) + &batch("e", ["False", "True"])), "", 2), &["\"True\""]);
}

#[test]
fn a_file_beyond_those_that_are_pooled_is_judged_too() {
    let scratch = Scratch::new();
    let sheet = |name: &str, part: usize| grid(name, |event, _| label(5, event)).replace("\ne", &format!("\n{part}-"));
    (10..80).for_each(|part| _ = scratch.write(&format!("sheets/{part}"), sheet("rater5", part)));
    scratch.write("sheets/99", sheet("gold", 99)).run("check sheets --wide").exits(2, &["sheets/99", "\"gold\""]);
    scratch.write("sheets/99", sheet("expert", 99)).run("infer sheets --wide").exits(0, &["sheets/99", "\"expert\""]);
    // A file that cannot be divided is laid out only when it is read, after all the others were found sound.
    (10..80).for_each(|part| {
        _ = scratch.write(
            &format!("long/{part}"),
            long("worker,task,label\n", |a, e| format!("{a},{part}-{e},{}", label(a, e))),
        )
    });
    scratch.write("long/99", r#"[{"this": 1, "that": 2, "said": 3}]"#).run("check long").exits(2, &["long/99"]);
}

#[test]
fn a_label_that_looks_like_a_rule_is_kept_in_a_file_of_one_column() {
    let scratch = Scratch::new();
    scratch.write("r", "item,a,b\ne1,--------,--------\ne2,x,x\ne3,x,--------\n");
    scratch.write("k", "truth\n--------\nx\n--------\n");
    assert_has(scratch.run("check r --wide --truth k").ok().stdout, &["3 of 3 rows are used"]);
}
