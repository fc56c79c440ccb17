//! Tests files that are laid out as real tools export them.
//!
//! Each file must give the same result as a plain file with the same data. If its layout is ambiguous, it must be
//! refused with a suggested flag, and that flag must give the same result.

use serde_json::json;

use crate::support::*;

const LABELS: [&str; 3] = ["bird", "cat", "dog"];
const AGENTS: usize = 12;
const EVENTS: usize = 40;

/// An agent's label for an event, if it has one. Agents and events count from 0.
fn label_of(agent: usize, event: usize) -> Option<&'static str> {
    let mut random = Random((agent * 1000 + event) as u64);
    random.below(2);
    (random.below(10) < 6).then(|| LABELS[if random.below(10) < 7 { event % 3 } else { random.below(3) }])
}

fn rows(head: &str, row: impl Fn(usize, usize, &str) -> String) -> String {
    let cells = (0..EVENTS).flat_map(|event| (0..AGENTS).map(move |agent| (agent, event)));
    cells.filter_map(|(a, e)| Some(row(a, e, label_of(a, e)?) + "\n")).fold(head.to_owned(), |text, row| text + &row)
}

fn grid(head: &str, first: impl Fn(usize) -> String, cell: impl Fn(Option<&str>) -> String) -> String {
    let row = |e: usize| first(e) + &(0..AGENTS).map(|a| cell(label_of(a, e))).collect::<Vec<_>>().join(",") + "\n";
    head.to_owned() + &(0..EVENTS).map(row).collect::<String>()
}

fn or_blank(label: Option<&str>) -> String {
    label.unwrap_or("").into()
}

fn numbers(count: usize) -> String {
    (0..count).map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

fn quoted(value: serde_json::Value) -> String {
    format!("\"{}\"", value.to_string().replace('"', "\"\""))
}

fn is_linked(a: usize, b: usize) -> bool {
    a != b && (a / 4 == b / 4 || a.abs_diff(b) == 1)
}

fn links(head: &str, row: impl Fn(usize, usize) -> String) -> String {
    let pairs = (0..AGENTS).flat_map(|a| (0..a).map(move |b| (a, b))).filter(|&(a, b)| is_linked(a, b));
    pairs.fold(head.to_owned(), |text, (a, b)| text + &row(a, b) + "\n")
}

/// A scratch folder, and the output that a plain file gives there.
struct Expected(Scratch, String);

impl Expected {
    fn of(reports: String, flags: &str) -> Self {
        let scratch = Scratch::new();
        scratch.write("r.csv", reports).write("g.csv", links("", |a, b| format!("{a},{b}")));
        let truths = scratch.run(&format!("infer r.csv {flags}")).ok().stdout;
        Self(scratch, truths)
    }

    fn plain() -> Self {
        Self::of(rows("agent,event,label\n", |a, e, l| format!("{a},{e},{l}")), "")
    }

    #[track_caller]
    fn is_read_from(&self, file: impl AsRef<[u8]>, flags: &str) -> &Self {
        for threads in [1, 3] {
            let ended = self.0.write("x", &file).run(&format!("infer {flags} --threads {threads}"));
            assert!(ended.stdout == self.1, "{flags}: {:?} {}", ended.code, ended.stderr);
        }
        self
    }

    /// Checks that the file is refused with this `cause`, and that the flag in `offer` is suggested and gives the
    /// expected output.
    #[track_caller]
    fn is_refused_with_hint(&self, file: impl AsRef<[u8]>, flags: &str, cause: &str, offer: &str) -> &Self {
        let message = self.0.write("x", &file).run(&format!("infer {flags}")).exits(2, &[cause]).stderr;
        assert!(message.replace('\'', "").contains(offer), "{offer}: {message}");
        self.is_read_from(file, &format!("{flags} {offer}"))
    }
}

#[test]
fn a_guessed_layout_is_checked_against_the_data() {
    let twin = Expected::plain();
    twin.is_refused_with_hint(
        rows("id,annotator,image,label\n", |a, e, l| format!("{},{a},{e},{l}", 100 * e + a)),
        "x",
        "unique",
        "--columns event=image",
    )
    .is_refused_with_hint(
        rows("worker,task,image,label\n", |a, e, l| format!("{a},batch{},{e},{l}", e / 20)),
        "x",
        "tells those rows apart",
        "--columns event=image",
    )
    .is_refused_with_hint(
        rows("user,event_id,item_id,label\n", |a, e, l| format!("{a},{},{e},{l}", 100 * e + a)),
        "x",
        "could each",
        "--columns event=item_id",
    )
    .is_refused_with_hint(
        rows("user,item,response,kind\n", |a, e, l| format!("{a},{e},text {e},{l}")),
        "x",
        "task's own data",
        "--columns label=kind",
    )
    .is_refused_with_hint(
        rows("user,item,answer,kind\n", |a, e, l| format!("{a},{e},so says {a} of {e},{l}")),
        "x",
        "free text",
        "--columns label=kind",
    )
    .is_refused_with_hint(
        rows("source,item,label,who\n", |a, e, l| format!("2024-03-01 09:{a:02}:{e:02},{e},{l},{a}")),
        "x",
        "holds times",
        "--columns agent=who",
    )
    .is_refused_with_hint(
        rows("user,item,label\n", |a, e, l| format!("{a},{e},{}", quoted(json!({ "kind": l, "ms": 100 * e + a })))),
        "x",
        "JSON",
        "--columns label=label.kind",
    );
    twin.0.write("x", rows("id,annotator,image,label\n", |a, e, l| format!("{},{a},{e},{l}", 100 * e + a)));
    twin.0.run("infer x --columns event=id").exits(0, &["event = \"id\""]);
    let full = grid("", |_| String::new(), |label| label.unwrap_or("cat").into());
    twin.0.write("x", full).run("infer x").exits(2, &["--wide"]);
}

#[test]
fn missing_value_markers_are_counted_or_need_a_flag() {
    let twin = Expected::plain();
    for mark in ["NA", "#N/A", "\\N", "NULL", "NaN"] {
        twin.is_read_from(rows(&format!("agent,event,label\n77,1,{mark}\n"), |a, e, l| format!("{a},{e},{l}")), "x");
        twin.0.run("infer x").exits(0, &["no label, skipped (--missing sets them): 1"]);
        assert!(twin.0.run("infer x --missing=").ok().stdout.contains(&format!("p_{mark}")));
        twin.is_read_from(grid("", |_| String::new(), |label| label.unwrap_or(mark).into()), "x --wide");
    }
    twin.is_refused_with_hint(
        grid("", |_| String::new(), |label| label.unwrap_or("None").into()),
        "x --wide",
        "may be a label",
        "--missing=None",
    );
    let code = |label: &str| LABELS.iter().position(|other| *other == label).unwrap();
    let coded = Expected::of(rows("", |a, e, l| format!("{a},{e},{}", code(l))), "");
    let filled = |mark: &'static str| {
        grid("", |_| String::new(), move |label| label.map_or(mark.into(), |l| code(l).to_string()))
    };
    coded
        .is_refused_with_hint(filled("-1"), "x --wide", "abstains", "--missing=-1")
        .is_read_from(filled("."), "x --wide");
    let scale = |label: &str| (code(label) as i32 - 1).to_string();
    Expected::of(rows("", |a, e, l| format!("{a},{e},{}", scale(l))), "")
        .is_read_from(grid("", |_| String::new(), |l| l.map_or("".into(), scale)), "x --wide");
}

#[test]
fn ids_and_labels_can_combine_several_sources() {
    Expected::of(rows("", |a, e, l| format!("{a},q{}|u{},{l}", e / 5, e % 5)), "")
        .is_read_from(
            rows("user,query,url,label\n", |a, e, l| format!("{a},q{},u{},{l}", e / 5, e % 5)),
            "x --columns event=query+url",
        )
        .is_read_from(
            rows("INPUT:q\tINPUT:u\tOUTPUT:r\tASSIGNMENT:worker_id\n", |a, e, l| {
                format!("q{}\tu{}\t{l}\t{a}", e / 5, e % 5)
            }),
            "x",
        );
    let questions = Expected::of(rows("", |a, e, l| format!("{a},{e}|kind,{l}\n{a},{e}|size,{}", l.len())), "");
    questions.is_read_from(
        rows("user,item,kind,size\n", |a, e, l| format!("{a},{e},{l},{}", l.len())),
        "x --columns label=kind+size",
    );

    let picks = |a: usize, label: &str| {
        LABELS.into_iter().filter(|&l| l == label || a.is_multiple_of(4) && l == "cat").collect::<Vec<_>>()
    };
    let option = |a: usize, e: usize, l: &str, option: &str| {
        format!("{a},{e}|{option},{}\n", if picks(a, l).contains(&option) { "yes" } else { "no" })
    };
    Expected::of(rows("agent,event,label\n", |a, e, l| LABELS.map(|o| option(a, e, l, o)).concat()), "")
        .is_refused_with_hint(
            rows("user,item,label\n", |a, e, l| format!("{a},{e},{}", picks(a, l).join("|"))),
            "x",
            "several choices",
            "--multi-select",
        )
        .is_refused_with_hint(
            rows("", |a, e, l| json!({ "user": a, "item": e, "label": picks(a, l) }).to_string()),
            "x",
            "several choices",
            "--multi-select",
        );

    let twin = Expected::plain();
    let flags = |label: &str| LABELS.map(|l| u8::from(l == label).to_string()).join(",");
    let tasks = (0..EVENTS).map(|e| json!({ "id": e, "votes": (0..AGENTS).filter_map(|a| Some(json!({ "by": a, "say": label_of(a, e)? }))).collect::<Vec<_>>() }));
    twin.is_read_from(rows("user,item,is_bird,is_cat,is_dog\n", |a, e, l| format!("{a},{e},{}", flags(l))), "x")
        .is_read_from(
            format!("{:#}", tasks.collect::<serde_json::Value>()),
            "x --columns agent=votes[].by,event=id,label=votes[].say",
        );
    for a in 0..AGENTS {
        let sheet = (0..EVENTS).filter_map(|e| Some(format!("{e},{}\n", label_of(a, e)?))).collect::<String>();
        twin.0
            .write(&format!("sheets/{a}.csv"), format!("item,label\n{sheet}"))
            .write(&format!("hive/worker={a}/part-0"), sheet);
    }
    twin.is_refused_with_hint("", "sheets", "the file's name", "--columns agent=@file").is_read_from("", "hive");
}

#[test]
fn the_id_of_a_record_with_a_list_of_reports_is_suggested() {
    let answers =
        |a: usize| (0..EVENTS).filter_map(|e| Some(json!({ "item": e, "label": label_of(a, e)? }))).collect::<Vec<_>>();
    let votes =
        |e: usize| (0..AGENTS).filter_map(|a| Some(json!({ "user": a, "label": label_of(a, e)? }))).collect::<Vec<_>>();
    let by_event: String = (0..EVENTS).map(|e| format!("{}\n", json!({ "key": e, "votes": votes(e) }))).collect();
    let by_agent: String = (0..AGENTS).map(|a| format!("{}\n", json!({ "who": a, "said": answers(a) }))).collect();
    for (file, named, role, id) in [
        (by_event, "agent=votes[].user,label=votes[].label", "event", "key"),
        (by_agent, "event=said[].item,label=said[].label", "agent", "who"),
    ] {
        let (twin, offer) = (Expected::plain(), format!("{role}={id}"));
        twin.is_read_from(&file, &format!("x --columns {named},{role}={id}"));
        twin.0.run("infer x").exits(2, &["Only one reading", &offer]);
        twin.0.run(&format!("infer x --columns {named}")).exits(2, &[&offer]);
    }
}

#[test]
fn grids_keep_their_numbers_and_their_own_columns() {
    let twin = Expected::plain();
    let with_extras = grid(&format!("item,text,{}\n", numbers(AGENTS)), |e| format!("{e},Caption {e},"), or_blank);
    let survey = |head: &str, start: &str| {
        let row = |a: usize| {
            format!("{start}{a},{}\n", (0..EVENTS).map(|e| or_blank(label_of(a, e))).collect::<Vec<_>>().join(","))
        };
        head.to_owned() + &(0..AGENTS).map(row).collect::<String>()
    };
    let ids: Vec<String> = ["status".into(), "_recordId".into()]
        .into_iter()
        .chain((0..EVENTS).map(|e| format!("QID{e}")))
        .map(|id| quoted(json!({ "ImportId": id })))
        .collect();
    let qualtrics =
        format!("Status,ResponseId,{0}\nType,Id,{0}\n{1}\nSurvey Preview,99,cat\n", numbers(EVENTS), ids.join(","));
    twin.is_refused_with_hint(with_extras, "x --wide", "\"text\"", "--columns agent=0..11")
        .is_refused_with_hint(
            survey(&format!("participant,{}\n", numbers(EVENTS)), ""),
            "x --wide",
            "survey",
            "--by-agent",
        )
        .is_refused_with_hint(survey(&qualtrics, "IP Address,"), "x", "Qualtrics", "--by-agent");

    let late = Expected::of(rows("", |a, e, l| format!("{a},{},{l}", e + 1 + e / 20)), "");
    let mut lines: Vec<String> = grid("\n", |_| String::new(), or_blank).lines().map(String::from).collect();
    lines.insert(21, ",,,".into());
    late.is_read_from(lines.join("\n"), "x --wide").is_read_from(lines.join("\r\n"), "x --wide");
    twin.is_read_from(grid("", |_| String::new(), or_blank).replace('\n', "\r\r\n"), "x --wide");

    let key: String = (0..EVENTS).map(|e| format!("{}\n", LABELS[e % 3])).collect();
    twin.0
        .write("t.csv", (0..EVENTS).map(|e| format!("{e},{}\n", LABELS[e % 3])).collect::<String>())
        .write("key", &key)
        .write("short", &key[20..]);
    twin.0.write("x", grid(&format!("item,{}\n", numbers(AGENTS)), |e| format!("{},", 99 - e), or_blank));
    twin.0.run("infer x --wide --truth key --method majority --threads 3 --out o").ok();
    assert_eq!(twin.0.json("o/summary.json")["accuracy"], twin.0.accuracy("--method majority"));
    twin.0.run("infer x --wide --truth short").exits(2, &["one for each row"]);
    twin.0.run("infer r.csv --truth key").exits(2, &["one column", "--wide"]);
}

#[test]
fn platforms_are_read_by_their_own_rules() {
    let twin = Expected::plain();
    let radio = |label: &str| LABELS.map(|l| (l == label).to_string()).join(",");
    let result = |name: &str, label: &str| json!({ "from_name": name, "value": { "choices": [label] } });
    let studio = |more: &[serde_json::Value]| {
        let note = |a: usize, l: &str| json!({ "completed_by": { "id": a }, "was_cancelled": false, "result": ([more, &[result("kind", l)]].concat()) });
        let cancelled = json!({ "completed_by": 77, "was_cancelled": true, "result": [result("kind", "cat")] });
        let notes = |e: usize| {
            (0..AGENTS).filter_map(|a| Some(note(a, label_of(a, e)?))).chain([cancelled.clone()]).collect::<Vec<_>>()
        };
        (0..EVENTS)
            .map(|e| json!({ "id": e, "annotations": notes(e), "data": {} }))
            .collect::<serde_json::Value>()
            .to_string()
    };
    let prodigy = |a: usize, e: usize, l: &str, answer: &str| {
        json!({ "_input_hash": e, "_task_hash": a, "accept": [l], "answer": answer, "_annotator_id": a }).to_string()
    };
    twin.is_read_from(
        rows("HITId,WorkerId,Answer.bird.on,Answer.cat.on,Answer.dog.on\n", |a, e, l| format!("{e},{a},{}", radio(l))),
        "x",
    )
    .is_read_from(
        rows("HITId,WorkerId,Answer.taskAnswers\n", |a, e, l| {
            format!("{e},{a},{}", quoted(json!([{ "kind": { "label": l } }])))
        }),
        "x",
    )
    .is_refused_with_hint(
        rows("HITId,WorkerId,Answer.comments,Answer.kind\n", |a, e, l| format!("{e},{a},,{l}")),
        "x",
        "could each",
        "--columns label=Answer.kind",
    )
    .is_read_from(
        rows("INPUT:a\tINPUT:b\tOUTPUT:r\tASSIGNMENT:task_id\tASSIGNMENT:worker_id\n", |a, e, l| {
            format!("x\ty\t{l}\t{e}\t{a}")
        }),
        "x",
    )
    .is_read_from(
        rows("_unit_id,_tainted,_worker_id,kind,label,kind_gold\n1,true,77,cat,dog,\n", |a, e, l| {
            format!("{e},false,{a},{l},dog,")
        }),
        "x",
    )
    .is_read_from(
        rows("annotation_id,annotator,id,lead_time,response,kind\n", |a, e, l| {
            format!("{a}{e},{a},{e},1.5,Reply {e},{l}")
        }),
        "x",
    )
    .is_read_from(studio(&[]), "x")
    .is_read_from(studio(&[result("size", "big")]), "x --columns label=annotations[].result[from_name=kind].value")
    .is_read_from(rows(&(prodigy(77, 1, "cat", "ignore") + "\n"), |a, e, l| prodigy(a, e, l, "accept")), "x")
    .is_read_from(
        rows("classification_id,user_name,annotations,subject_ids\n", |a, e, l| {
            format!("1,{a},{},{e}", quoted(json!([{ "task": "T0", "value": l }])))
        }),
        "x",
    );
    twin.0
        .write("x", studio(&[result("size", "big")]))
        .run("infer x")
        .exits(2, &["several questions", "event=id+annotations[].result[].from_name", "[from_name=VALUE]"]);
    twin.0.write(
        "x",
        rows("INPUT:a\tOUTPUT:r\tGOLDEN:r\tASSIGNMENT:worker_id\n", |a, e, l| {
            format!("{e}\t{l}\t{}\t{a}", if e < 9 { "cat" } else { "" })
        }),
    );
    twin.0.run("infer x --truth x").exits(0, &["on 9 events"]);
}

#[test]
fn a_delta_table_is_read_by_its_log_and_others_are_refused_by_name() {
    let twin = Expected::plain();
    let add = |path: &str| json!({ "add": { "path": path, "partitionValues": {} } });
    let commit = |version: usize, actions: &[serde_json::Value]| {
        twin.0.write(
            &format!("t/_delta_log/{version:020}.json"),
            actions.iter().map(|action| format!("{action}\n")).collect::<String>(),
        );
    };
    twin.0.write("t/old", "agent,event,label\n77,1,fox\n").write("t/new one", twin.0.read("r.csv"));
    commit(0, &[json!({ "protocol": { "minReaderVersion": 1 } }), add("old")]);
    commit(1, &[json!({ "remove": { "path": "old" } }), add("new%20one")]);
    twin.is_read_from("", "t");
    commit(2, &[json!({ "add": { "path": "old", "deletionVector": { "pathOrInlineDv": "x" } } })]);
    twin.0.run("infer t").exits(2, &["deletion vectors"]);
    commit(2, &[json!({ "protocol": { "minReaderVersion": 3, "readerFeatures": ["catalogManaged"] } })]);
    twin.0.run("infer t").exits(2, &["catalogManaged"]);
    commit(4, &[]);
    twin.0.run("infer t").exits(2, &["lacks version 3"]);
    twin.0.write("i/metadata/v1.metadata.json", "{}").run("infer i").exits(2, &["Iceberg"]);
    twin.0.write("h/.hoodie/hoodie.properties", "").run("infer h").exits(2, &["Hudi"]);
}

#[test]
fn times_with_the_year_last_are_ordered_or_need_a_flag() {
    let changed = |old: &'static str, new: &'static str| {
        rows("agent,event,label,at\n", move |a, e, l| format!("{a},{e},{l},{new}\n{a},{e},cat,{old}"))
    };
    Expected::plain()
        .is_read_from(changed("9/20/2018 09:40:20", "10/2/2018 08:00:00"), "x --columns time=at")
        .is_read_from(changed("20.9.18 9:40", "2.10.18 8:00"), "x --columns time=at")
        .is_refused_with_hint(
            changed("9/3/2018", "2/10/2018"),
            "x --columns time=at",
            "month or the day",
            "--dates day-first",
        );
}

#[test]
fn graph_formats_are_recognised_and_negative_links_are_skipped() {
    let twin = Expected::of(rows("", |a, e, l| format!("{a},{e},{l}")), "--graph g.csv");
    let each = |row: &dyn Fn(usize) -> String| (0..AGENTS).map(|a| row(a) + "\n").collect::<String>();
    let near = |a: usize, from: usize| {
        (0..AGENTS).filter(|&b| is_linked(a, b)).map(|b| (b + from).to_string()).collect::<Vec<_>>()
    };
    let flags = |a: usize| (0..AGENTS).map(|b| u8::from(is_linked(a, b)).to_string()).collect::<Vec<_>>().join(",");
    let count = links("", |_, _| String::new()).len();
    let market = |size: &str| {
        links(&format!("%%MatrixMarket matrix coordinate integer general\n{size} {}\n1 12 0\n", count + 1), |a, b| {
            format!("{} {} 1", a + 1, b + 1)
        })
    };
    let forms = [
        each(&|a| format!("{a}: {}", near(a, 0).join(", "))),
        each(&flags),
        format!(",{}\n{}", numbers(AGENTS), each(&|a| format!("{a},{}", flags(a)))),
        format!("{AGENTS} {count}\n{}", each(&|a| near(a, 1).join(" "))),
        market("12 12"),
        links("0\t11\t-1\n", |a, b| format!("{a}\t{b}\t1")),
        links("from,to,rating\n0,11,-4\n0,10,0\n", |a, b| format!("{a},{b},3")),
        links("0 11 {'weight': -1}\n", |a, b| format!("{a} {b} {{'weight': 2}}")),
        links("% sym unweighted\n", |a, b| format!("{a} {b}  1\t1700000000")),
        format!(
            "graph [\n{}{}]",
            each(&|a| format!("node [ id {} label \"{a}\" ]", 50 + a)),
            links("edge [ source 50 target 61 weight -1 ]", |a, b| format!(
                "edge [ source {} target {} ]",
                50 + a,
                50 + b
            ))
        ),
        format!(
            "*Vertices 12\n{}{}",
            each(&|a| format!("{} \"{a}\"", a + 1)),
            links("*Edges\n", |a, b| format!("{} {}", a + 1, b + 1))
        ),
        format!(
            "<graphml><key id=\"d0\" attr.name=\"name\"/><graph>{}{}</graph></graphml>",
            each(&|a| format!("<node id=\"n{a}\"><data key=\"d0\">{a}</data></node>")),
            links("", |a, b| format!("<edge source=\"n{a}\" target=\"n{b}\"/>"))
        ),
    ];
    forms.iter().for_each(|form| _ = twin.is_read_from(form, "r.csv --graph x"));
    twin.is_read_from(each(&|a| format!("{a} {}", near(a, 0).join(" "))), "r.csv --graph x --graph-format adjacency");
    twin.0.write("x", &forms[5]).run("infer r.csv --graph x").exits(0, &["distrust"]);
    twin.0.write("x", market("12 13")).run("infer r.csv --graph x").exits(2, &["not square", "--groups"]);
    twin.0
        .write("x", &forms[4][..forms[4].trim_end().rfind('\n').unwrap()])
        .run("infer r.csv --graph x")
        .exits(2, &["should have"]);
    twin.0.write("x", "digraph G {\n1 -> 2;\n}").run("infer r.csv --graph x").exits(2, &["DOT", "list of pairs"]);
    let without_0 = rows("", |a, e, l| if a == 0 { String::new() } else { format!("{a},{e},{l}") });
    Expected::of(without_0, "--graph g.csv").is_refused_with_hint(
        market("12 12"),
        "r.csv --graph x",
        "0 or 1",
        "--graph-from 0",
    );
}

#[test]
fn a_code_page_is_detected_or_needs_a_flag() {
    let sets = [
        (encoding_rs::GBK, ["这是一只小鸟", "我们的猫在睡觉", "他有一条很大的狗"]),
        (encoding_rs::SHIFT_JIS, ["これは鳥です", "ねこがいます", "大きな犬でした"]),
        (encoding_rs::EUC_KR, ["이것은 새입니다", "고양이가 있습니다", "강아지를 보았습니다"]),
        (encoding_rs::WINDOWS_1251, ["маленькая птица", "серая кошка", "большая собака"]),
    ];
    for (encoding, labels) in sets {
        let text = rows("agent,event,label\n", |a, e, l| {
            format!("{a},{e},{}", labels[LABELS.iter().position(|other| *other == l).unwrap()])
        });
        Expected::of(text.clone(), "").is_read_from(encoding.encode(&text).0, "x");
    }
    let text = rows("agent,event,label\n", |a, e, l| format!("{a},{e},{}", if l == "cat" { "猫" } else { "狗" }));
    Expected::of(text.clone(), "").is_refused_with_hint(
        encoding_rs::GBK.encode(&text).0,
        "x",
        "too little text",
        "--encoding gbk",
    );
}
