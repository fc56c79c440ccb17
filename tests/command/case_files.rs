//! Tests `explain --agent` and `explain --bloc`, and what the report page shows of a bloc, against the input files.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use corroborate::{Model, Run};
use serde_json::{Value, json};

use crate::support::*;

type Row = HashMap<String, String>;

/// The sample with its planted ring, a time for each report, and a saved model `m` with its results in `o`.
struct Sample {
    scratch: Scratch,
    reports: Vec<Row>,
    agents: Vec<Row>,
    links: BTreeSet<[String; 2]>,
    /// The name of the flagged bloc.
    bloc: String,
}

impl Sample {
    fn new() -> Self {
        let scratch = Scratch::new();
        let read = |name| std::fs::read_to_string(format!("{}/docs/sample/roads/{name}", env!("CARGO_MANIFEST_DIR")));
        let timed = |(line, row): (usize, &str)| match line {
            0 => format!("{row},at\n"),
            _ => format!("{row},2024-03-{:02} 08:00:00\n", 1 + line % 28),
        };
        scratch.write("r.csv", read("reports.csv").unwrap().lines().enumerate().map(timed).collect::<String>());
        scratch.write("g.csv", read("links.csv").unwrap());
        scratch.run("infer r.csv --graph g.csv --columns time=at --save m --out o").ok();
        let both_ways =
            |row: Row| [["source", "target"], ["target", "source"]].map(|ends| ends.map(|end| row[end].clone()));
        Self {
            reports: table(&scratch.read("r.csv")),
            agents: table(&scratch.read("o/agents.csv")),
            links: table(&scratch.read("g.csv")).into_iter().flat_map(both_ways).collect(),
            bloc: scratch.json("o/summary.json")["blocs"]["flagged"][0]["bloc"].as_str().unwrap().into(),
            scratch,
        }
    }

    fn members(&self) -> BTreeSet<&str> {
        self.agents.iter().filter(|row| row["bloc"] == self.bloc).map(|row| &*row["agent"]).collect()
    }

    /// The numbers of links within some agents, and from them to the rest.
    fn links_of(&self, agents: &BTreeSet<&str>) -> [usize; 2] {
        let from_them = || self.links.iter().filter(|[from, _]| agents.contains(&**from));
        let inside = from_them().filter(|[_, to]| agents.contains(&**to)).count();
        [inside / 2, from_them().count() - inside]
    }

    fn explain(&self, words: &str) -> Value {
        serde_json::from_str(&self.scratch.run(&format!("explain m {words} --json")).ok().stdout).unwrap()
    }

    /// Counts the votes on the `events` of an explanation again. `subjects` are the agents that it is about.
    #[track_caller]
    fn assert_events(&self, events: &Value, subjects: &BTreeSet<&str>, side: &BTreeSet<&str>) {
        let truths = table(&self.scratch.read("o/truths.csv"));
        let mut listed =
            BTreeMap::from_iter(events.as_array().unwrap().iter().map(|one| (one["event"].as_str().unwrap(), one)));
        assert!(!listed.is_empty());
        for truth in &truths {
            let on_event = self.reports.iter().filter(|row| row["event"] == truth["event"]);
            let (ours, others): (Vec<&Row>, Vec<&Row>) = on_event.partition(|row| side.contains(&*row["agent"]));
            let count = |rows: &[&Row], label: &str| rows.iter().filter(|row| row["label"] == label).count();
            let own: Vec<&Row> = ours.iter().copied().filter(|row| subjects.contains(&*row["agent"])).collect();
            let Some(label) = own.iter().map(|row| &row["label"]).max_by_key(|label| count(&own, label)) else {
                continue;
            };
            let against = others.iter().filter(|row| row["label"] != *label).map(|row| count(&others, &row["label"]));
            let against = against.max().unwrap_or(0);
            let Some(found) = listed.remove(&*truth["event"]) else {
                assert!(against <= count(&others, label), "{} is missing", truth["event"]);
                continue;
            };
            assert!(found["is_evidence"] == true || against > count(&others, label));
            let times = || own.iter().filter(|row| row["label"] == *label).map(|row| &row["at"]);
            let expected = json!({
                "label": label, "votes": count(&ours, label), "side_reports": ours.len(), "others_votes": against,
                "others_alike": count(&others, label), "others_reports": others.len(), "inferred": truth["label"],
                "first_time": times().min(), "last_time": times().max(),
            });
            expected
                .as_object()
                .unwrap()
                .iter()
                .for_each(|(key, value)| assert_eq!(found[key], *value, "{key}: {found}"));
            assert_eq!(found["others_label"].as_str().map_or(0, |label| count(&others, label)), against);
        }
        assert!(listed.is_empty(), "{listed:?}");
    }
}

#[test]
fn an_agent_is_explained_by_its_record_and_the_votes_of_both_sides() {
    let sample = Sample::new();
    let (members, truths) = (sample.members(), table(&sample.scratch.read("o/truths.csv")));
    for is_flagged in [true, false] {
        let row = sample.agents.iter().find(|row| row["flagged"] == is_flagged.to_string()).unwrap();
        let (id, found) = (&*row["agent"], sample.explain(&format!("--agent {} --threads 3", row["agent"])));
        assert_eq!(found, sample.explain(&format!("--agent {id} --threads 1")));
        let own: Vec<&Row> = sample.reports.iter().filter(|report| report["agent"] == id).collect();
        let agrees =
            |report: &&&Row| truths.iter().any(|one| ["event", "label"].iter().all(|&key| one[key] == report[key]));
        assert!(found["flagged"] == is_flagged && found["evidence"] == row["evidence"].parse::<f64>().unwrap());
        assert!(found["reports"] == own.len() && found["reports_agreeing"] == own.iter().filter(agrees).count());
        assert!(found["bloc"]["bloc"] == row["bloc"] && found["links"] == sample.links_of(&[id].into())[1]);
        assert_eq!(found["first_report"], **own.iter().map(|report| &report["at"]).min().as_ref().unwrap());
        assert_eq!(found["searches_agreeing"].as_u64().unwrap() >= 3, is_flagged);
        let alone = BTreeSet::from([id]);
        sample.assert_events(&found["events"], &alone, if is_flagged { &members } else { &alone });
        let text = sample.scratch.run(&format!("explain m --agent {id}")).ok().stdout;
        assert!(text.starts_with(&format!("Agent \"{id}\" is {}flagged.", if is_flagged { "" } else { "not " })));
        assert_eq!(text.contains("no proof of intent"), is_flagged);
    }
}

#[test]
fn a_bloc_is_explained_by_its_members_its_links_and_its_votes() {
    let sample = Sample::new();
    let (members, found) = (sample.members(), sample.explain(&format!("--bloc {} --threads 3", sample.bloc)));
    assert_eq!(found, sample.explain(&format!("--bloc {} --threads 1", sample.bloc)));
    let listed = found["members"].as_array().unwrap();
    assert_eq!(listed.iter().map(|member| member["agent"].as_str().unwrap()).collect::<BTreeSet<_>>(), members);
    assert!(listed.is_sorted_by(|a, b| a["evidence"].as_f64() >= b["evidence"].as_f64()));
    assert!(found["flagged"] == true && found["found_by"] == "links" && found["agents_flagged"] == 12);
    assert_eq!(json!([found["links_inside"], found["links_outside"]]), json!(sample.links_of(&members)));
    assert_eq!(found["first_reports"], sample.scratch.json("o/summary.json")["blocs"]["flagged"][0]["first_reports"]);
    sample.assert_events(&found["events"], &members, &members);

    let (model, run) = (Model::open(sample.scratch.path("m"), &Run::new()).unwrap(), &Run::new());
    let agent = *members.first().unwrap();
    let texts = [
        model.explain_agent(agent, run).unwrap().to_string(),
        model.explain_bloc(&sample.bloc, run).unwrap().to_string(),
    ];
    assert_eq!(
        sample.scratch.run(&format!("explain m --bloc {} --agent {agent}", sample.bloc)).ok().stdout,
        texts.join("\n")
    );
    assert_eq!(json!(model.explain_bloc(&sample.bloc, run).unwrap()), found);
    assert!(model.explain_agent("nobody", run).is_err() && model.explain_bloc("", run).is_err());
    assert_eq!(model.fit().agents.iter().filter(|agent| agent.flagged && agent.evidence >= 3.0).count(), 12);
}

#[test]
fn an_unknown_agent_or_bloc_is_an_error() {
    let scratch = Scratch::with_crowd(60, 40, 300, 2);
    scratch.run("infer r.csv --save m").ok();
    scratch.run("infer r.csv --independent --save plain").ok();
    for model in ["m", "plain"] {
        scratch.run(&format!("explain {model} --agent 1 --threads 3")).ok();
        let ended = scratch.run(&format!("explain {model} --agent 1 --agent nobody --threads 3"));
        assert!(ended.exits(2, &["no agent \"nobody\"", "agents.csv"]).stdout.is_empty());
        scratch
            .run(&format!("explain {model} --bloc bloc-9 --threads 3"))
            .exits(2, &["no bloc \"bloc-9\"", "blocs.csv"]);
    }
    scratch.run("explain m").exits(2, &["EVENTS"]);
}

#[test]
fn the_page_shows_the_members_the_links_and_the_communities() {
    let sample = Sample::new();
    let (page, members) = (sample.scratch.read("o/report.html"), sample.members());
    assert!(page.contains("(UTC) by corroborate") && page.contains("Inputs: r.csv, g.csv."));
    assert!(members.iter().all(|member| page.contains(&format!("<tr><td>{member}<td>yes"))));
    let [inside, outside] = sample.links_of(&members);
    assert!(page.contains(&format!("the {inside} links between members, and blue lines the {outside} link")));
    for community in sample.agents.iter().map(|row| &row["community"]).collect::<BTreeSet<_>>() {
        let agents =
            sample.agents.iter().filter(|row| row["community"] == *community).map(|row| &*row["agent"]).collect();
        let [inside, outside] = sample.links_of(&agents);
        let row = page
            .split_once("links to others")
            .unwrap()
            .1
            .split_once(&format!("<tr><td>{community}<td>{}<td>", agents.len()));
        assert!(row.unwrap().1.split_once('%').unwrap().1.starts_with(&format!("<td>{inside}<td>{outside}<")));
    }
    assert!(page.contains("<title>The communities</title>") && page.contains("<title>The bloc&#39;s links</title>"));
    for header in page.split("<thead><tr>").skip(1).map(|rest| rest.split_once("<tbody>").unwrap().0) {
        assert_eq!(header.split("<th>").collect::<BTreeSet<_>>().len(), header.split("<th>").count(), "{header}");
    }
    sample.scratch.run("infer r.csv --graph g.csv --columns time=at --processes 2 --threads 3 --out other").ok();
    // The day may have changed.
    let body = |page: &str| page.split_once("(UTC)").unwrap().1.to_owned();
    assert!(body(&sample.scratch.read("other/report.html")) == body(&page));
}
