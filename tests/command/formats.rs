//! Tests that one small data set gives the same result in every file format, and that malformed files are refused.

use std::io::Write;

use crate::support::*;

type Report = (String, String, &'static str);

/// tests/fixtures/parquet.py writes the same reports.
fn reports() -> Vec<Report> {
    let cells = (0..6usize)
        .flat_map(|agent| (0..8).map(move |event| (agent, event)))
        .filter(|(agent, event)| (agent + 2 * event) % 5 != 0);
    cells
        .map(|(agent, event)| {
            (agent.to_string(), event.to_string(), ["café", "no", "yes"][(event + usize::from(agent > 3) * agent) % 3])
        })
        .collect()
}

const LINKS: [(usize, usize); 5] = [(1, 2), (2, 3), (1, 3), (4, 5), (5, 9)];

fn lines(head: &str, row: impl Fn(&str, &str, &str) -> String) -> String {
    reports().iter().fold(head.to_owned(), |text, (agent, event, label)| text + &row(agent, event, label))
}

fn clean() -> String {
    lines("agent,event,label\n", |a, e, l| format!("{a},{e},{l}\n"))
}

fn links(head: &str, row: impl Fn(usize, usize) -> String) -> String {
    LINKS.iter().fold(head.to_owned(), |text, &(a, b)| text + &row(a, b))
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn wide(head: &str, first: impl Fn(usize) -> String, missing: &str) -> String {
    let label = |agent: usize, event: usize| {
        reports()
            .into_iter()
            .find(|row| row.0 == agent.to_string() && row.1 == event.to_string())
            .map_or(missing, |row| row.2)
    };
    (0..8).fold(head.to_owned(), |text, event| {
        text + &first(event) + &(0..6).map(|agent| label(agent, event)).collect::<Vec<_>>().join(",") + "\n"
    })
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A folder with the clean files, and the truths that they give.
fn with_clean_files() -> (Scratch, String) {
    let scratch = Scratch::new();
    scratch.write("r.csv", clean()).write("g.csv", links("source,target\n", |a, b| format!("{a},{b}\n")));
    let truths = scratch.run("infer r.csv --graph g.csv").ok().stdout;
    (scratch, truths)
}

#[track_caller]
fn assert_gives(scratch: &Scratch, flags: &str, truths: &str, form: &str) {
    for threads in [1, 3] {
        let ended = scratch.run(&format!("infer {flags} --threads {threads}"));
        assert!(ended.stdout == truths, "{form}: {ended:?}");
    }
}

#[test]
fn reports_in_every_form() {
    let (scratch, truths) = with_clean_files();
    let mturk = "\"HITId\",\"Title\",\"WorkerId\",\"AssignmentStatus\",\"Input.text\",\"Answer.choice.label\",\"Approve\",\"Reject\"\r\n\"1\",\"t\",\"77\",\"Rejected\",\"\",\"no\"\r\n";
    let toloka = "INPUT:image\tOUTPUT:result\tGOLDEN:result\tASSIGNMENT:task_id\tASSIGNMENT:worker_id\tASSIGNMENT:status\n1\tno\t\tt\t77\tREJECTED\n";
    let (text, half) = (clean(), clean().find("3,0").unwrap());
    let forms: Vec<(&str, &str, Vec<u8>)> = vec![
        ("no header", "", lines("", |a, e, l| format!("{a},{e},{l}\n")).into()),
        (
            "tabs, reordered",
            "",
            lines("Response\tx\tITEM_ID\tRater\r\n", |a, e, l| format!("{l}\t5\" disk\t{e}\t{a}\r\n")).into(),
        ),
        (
            "semicolons, title",
            "",
            lines("Survey of May;;;\n\nuser;task;weight;value\n", |a, e, l| format!("{a};{e};1,5;{l}\n;;;\n")).into(),
        ),
        ("blanks", "", lines("", |a, e, l| format!("  {a}   {e}\t{l} \n")).into()),
        ("padded, CR", "", lines("agent , event , label\r", |a, e, l| format!(" {a} , \"{e}\" ,\u{a0}{l} \r")).into()),
        (
            "quoted breaks",
            "",
            lines("note,agent,event,label\n", |a, e, l| format!("\"x\n9,9,9,no\n\"\"\n\",{a},{e},{l}\n")).into(),
        ),
        ("joined by cat", "", format!("\u{feff}{}\u{feff}agent,event,label\n{}", &text[..half], &text[half..]).into()),
        ("UTF-16", "", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Windows-1252", "", encoding_rs::WINDOWS_1252.encode(&text).0.into()),
        ("gzip in two members", "", [gzip(&text[..half]), gzip(&text[half..])].concat()),
        ("zstd", "", zstd::encode_all(text.as_bytes(), 1).unwrap()),
        (
            "JSON Lines",
            "",
            lines("{\"label\":null,\"task\":0,\"worker\":77}\n", |a, e, l| {
                format!("{{\"x\":[1],\"worker\":{a},\"task\":\"{e}\",\"label\":\"{}\"}}\n", l.replace('é', "\\u00e9"))
            })
            .into(),
        ),
        (
            "MTurk",
            "",
            lines(mturk, |a, e, l| format!("\"{e}\",\"t\",\"{a}\",\"Approved\",\"a,\nb\",\"{l}\"\r\n")).into(),
        ),
        ("Toloka", "", lines(toloka, |a, e, l| format!("{e}\t{l}\t\tt\t{a}\tAPPROVED\n\t\t\t\t\t\n")).into()),
        (
            "Label Studio",
            "--columns label=sentiment",
            lines("annotation_id,annotator,id,lead_time,sentiment,text\n", |a, e, l| {
                format!("{a}{e},{a},{e},1.5,{l},\"a, b\"\n")
            })
            .into(),
        ),
        (
            "Community Notes",
            "",
            lines("noteId\traterParticipantId\thelpful\thelpfulnessLevel\n3\t77\t0\t\n", |a, e, l| {
                format!("{e}\t{a}\t0\t{l}\n")
            })
            .into(),
        ),
        (
            "own names",
            "--columns agent=who,event=What,label=3",
            lines("what,who,verdict\n", |a, e, l| format!("{e},{a},{l}\n")).into(),
        ),
        (
            "latest wins",
            "--columns time=at",
            lines("agent,event,label,at\n", |a, e, l| {
                format!("{a},{e},{l},2024-01-01T10:00Z\n{a},{e},no,2024-01-01T11:00+02:00\n")
            })
            .into(),
        ),
        ("case", "", lines("agent,event,label\n0,1,NO\n0,3,cafe\u{301}\n", |a, e, l| format!("{a},{e},{l}\n")).into()),
        ("wide, MACE", "--wide", wide("", |_| String::new(), "").into()),
        ("wide, cleanlab", "--wide", wide(",0,1,2,3,4,5\n", |event| format!("{event},"), "NaN").into()),
        ("wide, no index", "--wide", wide("0,1,2,3,4,5\n", |_| String::new(), "NA").into()),
        ("wide, ids", "--wide", wide("item,0,1,2,3,4,5\n", |event| format!("{event},"), "").into()),
        ("Parquet, snappy", "", fixture("reports-snappy.parquet")),
        ("Parquet, zstd", "", fixture("reports-zstd.parquet")),
        ("Excel", "--sheet answers", fixture("reports.xlsx")),
        ("OpenDocument", "", fixture("reports.ods")),
        (
            "a JSON array",
            "",
            (lines("[\n{\"worker\": 77}", |a, e, l| {
                format!(",\n {{\"worker\": {a},\n\"task\": {e}, \"label\": \"{l}\"}}")
            }) + "]")
                .into(),
        ),
        ("Parquet, wide", "--wide", fixture("reports-wide.parquet")),
    ];
    for (form, flags, bytes) in forms {
        assert_gives(scratch.write("form", bytes), &format!("form --graph g.csv {flags}"), &truths, form);
    }

    scratch
        .write("parts/_SUCCESS", "")
        .write("parts/.part-0.crc", [0, 1])
        .write("parts/part-0.crc", [0, 1])
        .write("parts/part-3", "");
    scratch
        .write("parts/part-0", &text[..half])
        .write("parts/day=2/part-1.gz", gzip(&text[half..]))
        .write("parts/part-2", "agent,event,label\n");
    assert_gives(
        &scratch,
        &format!("{}/tests/fixtures/delta --graph g.csv", env!("CARGO_MANIFEST_DIR")),
        &truths,
        "Delta",
    );
    scratch.write("book", fixture("reports.xlsx")).run("infer book").exits(2, &["\"notes\", \"answers\"", "--sheet"]);
    assert_gives(&scratch, "parts --graph g.csv", &truths, "a folder");
    assert_gives(&scratch, "parts/day=2 parts/part-0 --graph g.csv", &truths, "several files");
    for workers in ["--threads 3", "--processes 2"] {
        let stdin = std::fs::File::open(scratch.write("r.gz", gzip(&text)).path("r.gz")).unwrap();
        assert_eq!(scratch.start_with(&format!("infer - --graph g.csv {workers}"), stdin.into()).end().stdout, truths);
    }
}

#[test]
fn parquet_values_keep_their_meaning() {
    let scratch = Scratch::new();
    scratch.write("typed", fixture("typed-brotli.parquet"));
    let wide = "1361129467683753853853498429727072845824";
    for (column, events) in [
        ("day", ["1969-12-31".into(), "2024-01-31".into()]),
        ("moment", ["2024-01-31 09:30:00".into(), "2024-01-31 09:30:01".into()]),
        ("wide", [format!("-{wide}.50"), format!("{wide}.25")]),
    ] {
        let truths = table(&scratch.run(&format!("infer typed --columns event={column}")).ok().stdout);
        assert_eq!(truths.iter().map(|row| row["event"].clone()).collect::<Vec<_>>(), events);
    }
}

#[test]
fn graphs_in_every_form() {
    let (scratch, truths) = with_clean_files();
    let forms: Vec<(&str, Vec<u8>)> = vec![
        ("no header, both ways, self-links", links("", |a, b| format!("{a},{b} \n{b},{a}\n{a},{a}\n")).into()),
        (
            "SNAP",
            links("# Directed graph, \"small\n# FromNodeId\tToNodeId\n", |a, b| format!("{a}\t{b}\n# 0 4\n")).into(),
        ),
        ("comments without a blank", links("%sym unweighted\n%5 6\n", |a, b| format!("{a} {b}\n")).into()),
        ("KONECT", links("% sym unweighted\n% 5 6 6\n", |a, b| format!("{a} {b} 1 1700000000\n")).into()),
        (
            "Matrix Market",
            links("%%MatrixMarket matrix coordinate pattern symmetric\n%made by hand\n10 10 5\n", |a, b| {
                format!("{} {}\n", b + 1, a + 1)
            })
            .into(),
        ),
        ("unknown names", links("ego;alter;weight\n", |a, b| format!("{a};{b};0,5\n")).into()),
        ("a pandas index", links(",ego,alter\n", |a, b| format!("0,{a},{b}\n")).into()),
        ("a title", links("Who follows whom, May\n\nweight,from,to\n", |a, b| format!("0,{a},{b}\n")).into()),
        ("JSON Lines, gzip", gzip(&links("", |a, b| format!("{{\"w\":0,\"src\":{a},\"dst\":{b}}}\n")))),
        ("Parquet", fixture("links.parquet")),
    ];
    for (form, bytes) in forms {
        assert_gives(scratch.write("form", bytes), "r.csv --graph form", &truths, form);
    }
}

#[test]
fn a_first_row_is_neither_lost_nor_invented() {
    let scratch = Scratch::new();
    scratch
        .write("r.csv", "ash,rain,yes\nbirch,rain,no\nash,snow,yes\ncedar,snow,yes\n")
        .write("g.csv", "ash,birch\nbirch,cedar\n")
        .write("t.csv", "rain,no\nsnow,yes\n");
    scratch.run("infer r.csv --graph g.csv --truth t.csv --out o").ok();
    let summary = scratch.json("o/summary.json");
    assert!(
        summary["counts"]["reports"] == 4
            && summary["counts"]["links"] == 2
            && summary["score"]["events"] == 2
            && summary["warnings"][0].is_null()
    );

    for text in [
        clean().replace("agent,event,label", "who,what,verdict"),
        format!("who,what,verdict\n{}", scratch.read("r.csv")),
    ] {
        scratch.write("odd.csv", text).run("infer odd.csv").exits(2, &["\"who\"", "--columns", "--no-header"]);
        assert!(scratch.run("infer odd.csv --no-header").ok().stdout.contains("p_verdict"));
    }
    scratch
        .write("g.csv", "ego,alter\nash,birch\n")
        .run("infer r.csv --graph g.csv")
        .exits(0, &["\"ego\"", "is taken as"]);
    scratch
        .write("two.csv", "worker,user,task,label\n1,2,3,4\n")
        .run("infer two.csv")
        .exits(2, &["\"worker\", \"user\"", "--columns agent=NAME"]);
    scratch
        .write("p/1", "event,agent,label\n1,2,x\n")
        .write("p/2", "1,3,x\n")
        .run("infer p")
        .exits(2, &["p/2", "no header"]);
    scratch.write("w.csv", "0,1\n1,0\n0,1\n1,1\n").run("infer w.csv --wide").exits(2, &["--header or --no-header"]);
}

#[test]
fn damaged_and_oversized_files_are_refused() {
    let scratch = Scratch::with_crowd(600, 3000, 60_000, 3);
    let (text, parquet) = (scratch.read("r.csv"), fixture("reports-zstd.parquet"));
    for whole in [gzip(&text), zstd::encode_all(text.as_bytes(), 1).unwrap(), parquet.clone()] {
        for kept in [whole.len() / 2, whole.len() - 1] {
            scratch.write("cut", &whole[..kept]).run("infer cut --threads 2").exits(2, &["cut: ", "whole"]);
        }
    }
    for at in (4..parquet.len()).step_by(97) {
        let mut bytes = parquet.clone();
        bytes[at] ^= 0xa5;
        assert!(
            matches!(
                scratch.write("hurt", bytes).start("CORROBORATE_DEBUG= infer hurt --method majority").end().code,
                Some(0 | 2)
            ),
            "byte {at}"
        );
    }
    let (head, long) = ("agent,event,label\na,1,x\n", "y".repeat(17 << 20));
    let free_text: String = (0..1001).map(|i| format!("a,{i},text {i}\n")).collect();
    for (rest, named) in [
        (format!("b,2,{long}"), "line 3: the line is longer"),
        (format!("b,\"2\n{}", "a,1,x\n".repeat(3 << 20)), "line 3: a quote opens"),
        (free_text, "--columns label="),
    ] {
        for threads in [1, 3] {
            scratch
                .write("big.csv", format!("{head}{rest}"))
                .run(&format!("infer big.csv --threads {threads}"))
                .exits(2, &["big.csv", named]);
        }
    }
    scratch.write("titled", format!("// export\n{}", "{\"agent\": 1, \"event\": 2, \"label\": 3}\n".repeat(3)));
    scratch.run("infer titled").exits(2, &["titled, line 2: JSON Lines"]);
    scratch.run("infer /dev/zero").exits(2, &["not text"]);
    scratch.run("infer r.csv --memory-limit 1M").exits(2, &["of memory", "--memory-limit"]);
}

#[test]
fn a_thousand_labels_work() {
    let scratch = Scratch::with_crowd(30, 1000, 6000, 1000);
    assert!(scratch.accuracy("--rounds 4 --threads 2") >= scratch.accuracy("--method majority"));
    assert!(scratch.read("scored/report.html").len() < 2_000_000);
}

#[test]
fn our_outputs_read_back_and_stay_text() {
    let scratch = Scratch::new();
    let events = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "'=x", "@name", "-1.5", "a,\"b\"\nc", "\u{1b}[2J"];
    let rows: String = events
        .iter()
        .map(|event| format!("{}\n", serde_json::json!({ "agent": event, "event": event, "label": "=y" })))
        .collect();
    let printed = table(&scratch.write("r.jsonl", rows).run("infer r.jsonl").ok().stdout);
    let expected = ["\u{1b}[2J", "''=x", "'+cmd", "-1.5", "'-2+3", "'=1+1", "'@SUM(A1)", "@name", "a,\"b\"\nc"];
    assert!(
        printed.iter().map(|row| &row["event"]).eq(expected)
            && printed[0]["label"] == "'=y"
            && printed[0].contains_key("p_=y")
    );
    assert!(scratch.run("infer r.jsonl --verbatim").stdout.contains("\n=1+1,=y,"));

    for format in ["csv", "jsonl", "parquet"] {
        scratch.run(&format!("infer r.jsonl --format {format} --confusion --threads 3 --out o")).ok();
        scratch.run(&format!("infer r.jsonl --truth o/truths.{format} --out again")).ok();
        assert!(
            scratch.json("again/summary.json")["score"]["events"] == 9
                && scratch.json("again/summary.json")["accuracy"] == 1.0,
            "{format}"
        );
    }
    let refused = scratch
        .write("bad.csv", "agent,\u{1b}[2J\u{202e},label\n1,2,3\n")
        .run("infer bad.csv")
        .exits(2, &["\\u{1b}[2J"]);
    assert!(!refused.stderr.contains(['\u{1b}', '\u{202e}']));
}

#[test]
fn gold_labels_are_fixed_inform_the_fit_and_are_not_scored() {
    // Three of five agents always say the opposite of the truth, which only gold labels can reveal.
    let scratch = Scratch::new();
    scratch.write(
        "r.csv",
        (0..1000)
            .map(|i| format!("{},{},{}\n", i % 5, i / 5, (i / 5 + usize::from(i % 5 < 3)) % 2))
            .collect::<String>(),
    );
    let truth = |events: usize, head: &str| {
        (0..events).fold(head.to_owned(), |text, event| format!("{text}{event},{}\n", event % 2))
    };
    scratch.write("t.csv", truth(200, "item,truth\n")).write("gold.csv", truth(140, "task,gold\n") + "999,1\n");
    assert_eq!(scratch.accuracy(""), 0.0);
    for method in METHODS {
        let accuracy = scratch.accuracy(&format!("--gold gold.csv --method {method} --threads 3"));
        assert!(accuracy == 1.0 || ["majority", "truthfinder"].contains(&method), "{method}: {accuracy}");
        assert!(
            scratch.json("scored/summary.json")["score"]["events"] == 60
                && scratch.json("scored/summary.json")["counts"]["unused_gold_rows"] == 1
        );
        assert!(scratch.read("scored/truths.csv").contains("\n1,1,1.000000,5,0.000000,1.000000\n"), "{method}");
    }
    scratch.write("gold.csv", "3,0\n3,1\n").run("infer r.csv --gold gold.csv").exits(2, &["gold.csv", "\"3\" has two"]);
}

#[test]
fn check_says_what_a_run_would_read() {
    let (scratch, _) = with_clean_files();
    let said = scratch
        .write("r.csv", clean().replace("agent", "Rater") + "1,1,\n")
        .run("check r.csv --graph g.csv --processes 4 --out unused")
        .ok()
        .stdout;
    for fact in [
        "agent = \"Rater\"",
        "38 from 39 rows",
        "3: \"café\", \"no\", \"yes\"",
        "5 agents with reports have links (83.3%)",
        "1 empty labels",
        "per process for c-visit with --processes 4",
    ] {
        assert!(said.contains(fact), "{fact}: {said}");
    }
    assert!(!scratch.path("unused").exists());
}

#[test]
fn json_keys_are_found_in_any_order_and_case_among_unused_ones() {
    let scratch = Scratch::new();
    let unused = |prefix: &str| (0..300).map(|key| format!("\"{prefix}{key}\":0,")).collect::<String>();
    let record = |row: usize| {
        let (agent, event) = (row % 4, row / 4);
        match row % 3 {
            0 => format!("{{{}\"agent\":{agent},\"event\":{event},\"label\":{}}}\n", unused("k"), event % 2),
            1 => format!("{{\"label\":{},{}\"event\":{event},\"agent\":{agent}}}\n", event % 2, unused("j")),
            // This record has no label, and must not get that of the one before.
            _ => format!("{{\"event\":{event},\"agent\":{agent}}}\n"),
        }
    };
    let text = (0..1200).map(record).collect::<String>() + "{\"new\":1,\"AGENT\":9,\"Event\":0,\"LABEL\":0}\n";
    let checked = scratch.write("r.jsonl", &text).run("check r.jsonl").ok().stdout;
    assert!(checked.contains("801 from 1201 rows") && checked.contains("400 empty labels"), "{checked}");
    scratch.write("r.jsonl", text + "{\"agent\":1,\"event\":0,\"label\":0,\"Label\":1}\n");
    scratch.run("check r.jsonl").exits(2, &["line 1202", "stands twice"]);
}
