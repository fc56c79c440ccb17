//! The public API.

use std::sync::{Arc, Mutex};

use corroborate::{Column, Dataset, Error, Input, Method, Model, Output, Rows, Run, Settings, Table};

use crate::support::*;

#[test]
fn the_library_and_the_command_agree() {
    let (scratch, mut data) = (Scratch::with_crowd(60, 40, 400, 3), Dataset::new());
    table(&scratch.read("r.csv")).iter().for_each(|row| _ = data.report(&row["agent"], &row["event"], &row["label"]));
    table(&scratch.read("g.csv")).iter().for_each(|row| _ = data.link(&row["source"], &row["target"]));
    let settings = Settings::builder().method(Method::SVisit).communities(4).seed(3).build().unwrap();
    let fit = corroborate::infer(&data, &settings).unwrap();
    assert_eq!(fit, corroborate::infer_on(&data, &settings, 5.try_into().unwrap()).unwrap());

    let printed =
        table(&scratch.run("infer r.csv --graph g.csv --method s-visit --communities 4 --seed 3").ok().stdout);
    assert_eq!((fit.truths.len(), fit.agents.len()), (printed.len(), 60));
    for (truth, row) in fit.truths.iter().zip(printed) {
        assert!(truth.event == row["event"] && truth.label == row["label"]);
        assert!((truth.confidence - row["confidence"].parse::<f64>().unwrap()).abs() < 1e-6);
    }
}

#[test]
fn bad_data_is_an_error() {
    let mut data = Dataset::new();
    assert!(matches!(corroborate::infer(&data, &Settings::default()), Err(Error::Input { .. })));
    data.report(1, 1, "yes").report("", 1, "no");
    let error = corroborate::infer_on(&data, &Settings::default(), 4.try_into().unwrap()).unwrap_err();
    assert!(error.exit_code() == 2 && error.to_string().starts_with("report 2: the agent is empty"));
}

fn on(threads: usize) -> Run {
    Run::new().threads(threads.try_into().unwrap())
}

fn files(scratch: &Scratch) -> Dataset {
    let mut data = Dataset::new();
    data.file(Input::Reports, scratch.path("r.csv")).file(Input::Links, scratch.path("g.csv"));
    data
}

fn as_csv(table: &Table) -> String {
    let mut text = table.names.join(",") + "\n";
    for batch in &table.batches {
        let cells = |column: &Column| match column {
            Column::Count(values) => values.iter().map(i64::to_string).collect(),
            Column::Share(values) => values.iter().map(|value| format!("{value:.6}")).collect(),
            Column::Real(values) => values.iter().map(|value| format!("{value:.3}")).collect(),
            Column::Boolean(values) => values.iter().map(bool::to_string).collect(),
            _ => column.texts().map(String::from).collect(),
        };
        let columns: Vec<Vec<String>> = batch.iter().map(cells).collect();
        for row in 0..columns[0].len() {
            text += &(columns.iter().map(|column| &*column[row]).collect::<Vec<_>>().join(",") + "\n");
        }
    }
    text
}

#[track_caller]
fn assert_same_tables(model: &Model, scratch: &Scratch, out: &str) {
    for (output, name) in [
        (Output::Truths, "truths"),
        (Output::Agents, "agents"),
        (Output::Blocs, "blocs"),
        (Output::Swayed, "swayed"),
        (Output::Review(100), "review"),
        (Output::Confusion, "confusion"),
    ] {
        assert!(
            as_csv(&model.table(output, &Run::new()).unwrap()) == scratch.read(&format!("{out}/{name}.csv")),
            "{name}"
        );
    }
}

#[test]
fn a_model_does_what_the_command_does() {
    let scratch = Scratch::with_crowd(300, 200, 2000, 3);
    scratch
        .write("new.csv", "agent,event,label\nnewcomer,e1,2\n7,fresh,1\n")
        .write("gone.csv", scratch.read("g.csv").lines().take(9).collect::<Vec<_>>().join("\n"));
    scratch.run("infer r.csv --graph g.csv --out first --confusion --save theirs").ok();
    scratch.run("update theirs --add-reports new.csv --remove-links gone.csv --out second --confusion").ok();

    let model = Model::infer(&files(&scratch), &Settings::default(), &on(3)).unwrap();
    let (mut added, mut removed) = (Dataset::new(), Dataset::new());
    added.report("newcomer", "e1", 2).report(7, "fresh", 1);
    removed.file(Input::Links, scratch.path("gone.csv"));
    for model in [&model, &Model::open(scratch.path("theirs"), &on(2)).unwrap()] {
        let later = model.update(&added, &removed, &Run::new()).unwrap();
        assert_same_tables(&later, &scratch, "second");
        assert_eq!(as_csv(&later.table(Output::Changes, &Run::new()).unwrap()), scratch.read("second/changes.csv"));
    }
    // It is none the worse for having been updated.
    assert_same_tables(&model, &scratch, "first");
    assert_eq!(
        model.page(&Run::new()).unwrap().replace(scratch.path("").to_str().unwrap(), ""),
        scratch.read("first/report.html")
    );

    assert_eq!(model.with_note("mine").save(scratch.path("ours"), &Run::new()), Ok(None));
    assert_eq!(model.explain(&["e5"], &Run::new()).unwrap()[0].to_string(), scratch.run("explain ours e5").ok().stdout);
    scratch.run("update ours --add-reports new.csv --remove-links gone.csv --out third --save ours").ok();
    assert!(scratch.results("third") == scratch.results("second"));
    assert_eq!(Model::open(scratch.path("ours"), &on(1)).unwrap().note(), "mine");

    let rows = table(&scratch.read("first/confusion.csv"));
    let written = rows.iter().filter(|row| row["agent"] == "7").map(|row| row["probability"].parse::<f64>().unwrap());
    let matrix = model.confusion("7").unwrap().concat();
    assert!(matrix.len() == 9 && matrix.iter().zip(written).all(|(ours, theirs)| (ours - theirs).abs() < 1e-6));
}

#[test]
fn a_run_tells_of_its_progress_and_can_be_cancelled() {
    let (scratch, run, heard) = (Scratch::with_crowd(300, 200, 2000, 3), on(2), Arc::new(Mutex::new(Vec::new())));
    let (canceller, told) = (run.canceller(), Arc::clone(&heard));
    let run = run.on_progress(move |progress| {
        told.lock().unwrap().push(progress.rounds);
        (progress.rounds == Some((3, 1_000_000))).then(|| canceller.cancel());
    });
    let endless = Settings::builder().rounds(1_000_000).tolerance(0.0).build().unwrap();
    assert!(matches!(Model::infer(&files(&scratch), &endless, &run), Err(Error::Interrupted { .. })));
    assert!(heard.lock().unwrap().starts_with(&[None, None, Some((1, 1_000_000))]));

    // An update that is cut short leaves its model whole.
    let (model, run) = (Model::infer(&files(&scratch), &Settings::default(), &on(2)).unwrap(), Run::new());
    let (before, canceller, mut gold) = (model.fit(), run.canceller(), Dataset::new());
    let run = run.on_progress(move |progress| progress.rounds.into_iter().for_each(|_| canceller.cancel()));
    assert!(model.update(gold.gold("e1", 0), &Dataset::new(), &run).is_err());
    assert_eq!(model.update(&gold, &Dataset::new(), &Run::new()).unwrap().fit().truths[1].label, "0");
    assert_eq!(model.fit(), before);
}

/// Agent n reports n / 2 on every event.
#[derive(Debug)]
struct Computed(usize);

impl Rows for Computed {
    fn size(&self) -> (usize, usize) {
        (30, self.0)
    }

    fn cell<'a>(&'a self, row: usize, column: usize, scratch: &'a mut String) -> &'a str {
        *scratch += &[row % 3, row / 3, row % 3 / 2, 0][column].to_string();
        scratch
    }
}

#[test]
fn tables_and_flags_are_taken_or_refused() {
    let (scratch, majority) = (Scratch::new(), Settings::builder().method(Method::Majority).build().unwrap());
    let model = Model::infer(Dataset::new().table(Input::Reports, Computed(3)), &majority, &on(4)).unwrap();
    assert_eq!(
        as_csv(&model.table(Output::Records, &Run::new()).unwrap()),
        "agent,agreement\n0,1.000000\n1,1.000000\n2,0.000000\n"
    );
    assert!(model.save(scratch.path("m"), &Run::new()).unwrap_err().to_string().contains("only a fit of c-visit"));
    assert!(corroborate::infer(Dataset::new().table(Input::Reports, Computed(5)), &majority).is_err());

    let mut data = Dataset::new();
    data.file(Input::Reports, scratch.write("w.csv", "item,ann,bo\nx,1,1\ny,0,\n").path("w.csv"));
    assert_eq!(corroborate::infer(data.reading(["--wide"]).unwrap(), &majority).unwrap().agents.len(), 2);
    assert!(data.reading(["--wid"]).unwrap_err().to_string().contains("--wid"));

    assert_eq!(Input::Reports.columns(&["label", "note", "task_id", "Worker"]), Ok(vec![3, 2, 0]));
    assert_eq!(Input::Gold.columns(&["event", "label", "gold"]), Ok(vec![0, 2]));
    assert_eq!(Input::Links.columns(&["weight", "from", "to"]), Ok(vec![1, 2, 0]));
    assert!(
        Input::Reports.columns(&["user", "worker", "task", "label"]).is_err()
            && Input::Reports.columns(&["a", "b", "c"]).is_err()
    );
}

#[test]
fn the_types_cross_threads_and_panics() {
    fn is_plain<T: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    let _ = (is_plain::<Dataset>, is_plain::<corroborate::Fit>, is_plain::<Settings>, is_plain::<Model>);
    let (scratch, run) = (Scratch::with_crowd(60, 40, 400, 3), Run::new());
    let model = Model::infer(&files(&scratch), &Settings::default(), &on(3)).unwrap();
    let page = model.page(&run).unwrap();
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| assert!(model.page(&run).unwrap() == page)))));
}
