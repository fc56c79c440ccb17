//! Tests the readers on tables with the changes that people and tools commonly make. Each table must be read exactly as
//! the clean one is, or be refused. A table with usual column names and only harmless changes must be read. If a
//! refusal suggests columns, they must give the clean table's result.
//!
//! `DISTURBED_CASES` sets the number of random cases, and `DISTURBED_FIRST` the first seed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write as _;
use std::sync::Arc;

use corroborate::{Dataset, Fit, Input, Method, Settings};
use parquet::data_type::{ByteArray, ByteArrayType};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;

use crate::support::{Random, Scratch};

const AGENTS: usize = 24;
const EVENTS: usize = 30;
/// Seeds of cases that a quick run would not reach: two headers over indexed links, and totals that share their
/// numbers.
const RARE: [u64; 8] = [8709, 10_976, 15_746, 21_461, 34_751, 48_144, 78_099, 88_671];
/// Two of the formats that a table is written in.
const CSV: usize = 12;
const TUPLES: usize = 13;
/// The changes that add nothing but columns with other names, or put the columns in another order.
const HARMLESS: [&str; 8] =
    ["reordered", "times", "measurements", "constant", "index", "gold beside", "backgrounds", "category beside"];

#[derive(Clone)]
struct MessyTable {
    names: Vec<String>,
    rows: Vec<Vec<String>>,
    has_header: bool,
    /// The changes that were made to it.
    log: Vec<&'static str>,
}

impl MessyTable {
    fn new(names: &[&str], rows: Vec<Vec<String>>) -> Self {
        Self { names: names.iter().map(|name| (*name).into()).collect(), rows, has_header: true, log: Vec::new() }
    }

    fn insert(&mut self, place: usize, name: &str, mut cell: impl FnMut(usize) -> String) {
        self.names.insert(place, name.into());
        self.rows.iter_mut().enumerate().for_each(|(number, row)| row.insert(place, cell(number)));
    }

    fn text(&self, rows: &[Vec<String>], [start, between, end]: [&str; 3]) -> String {
        let header = self.has_header.then_some(&self.names);
        header.into_iter().chain(rows).map(|row| format!("{start}{}{end}\n", row.join(between))).collect()
    }

    fn parquet(&self, rows: &[Vec<String>]) -> Vec<u8> {
        let column = |name: &String| {
            let column = Type::primitive_type_builder(name, parquet::basic::Type::BYTE_ARRAY);
            Arc::new(column.with_repetition(parquet::basic::Repetition::REQUIRED).build().unwrap())
        };
        let schema = Type::group_type_builder("table").with_fields(self.names.iter().map(column).collect());
        let mut writer =
            SerializedFileWriter::new(Vec::new(), Arc::new(schema.build().unwrap()), Arc::default()).unwrap();
        let mut group = writer.next_row_group().unwrap();
        for place in 0..self.names.len() {
            let cells: Vec<ByteArray> = rows.iter().map(|row| row[place].as_str().into()).collect();
            let mut column = group.next_column().unwrap().unwrap();
            column.typed::<ByteArrayType>().write_batch(&cells, None, None).unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
        writer.into_inner().unwrap()
    }

    fn encoded(&self, rows: &[Vec<String>], format: usize) -> Vec<u8> {
        let object =
            |row: &Vec<String>| self.names.iter().cloned().zip(row.iter().cloned()).collect::<serde_json::Value>();
        match format {
            0 => self.text(rows, ["", "\t", ""]).into(),
            1 => self.text(rows, ["", ";", ""]).into(),
            2 => self.text(rows, ["", ",", ","]).into(),
            3 => {
                let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                packed.write_all(self.text(rows, ["", ",", ""]).as_bytes()).unwrap();
                packed.finish().unwrap()
            }
            4 if self.has_header => rows.iter().map(|row| format!("{}\n", object(row))).collect::<String>().into(),
            5 if self.has_header => serde_json::to_vec_pretty(&rows.iter().map(object).collect::<Vec<_>>()).unwrap(),
            6 if self.has_header => self.parquet(rows),
            7 if self.has_header => {
                self.text(&[&[vec!["---".into(); self.names.len()]], rows].concat(), ["| ", " | ", " |"]).into()
            }
            8 if self.has_header && self.names.len() > 1 => {
                let rule = vec![vec![vec!["-----"; self.names.len()].join("+")]];
                let table = self.text(&[&rule, rows].concat(), [" ", " | ", ""]);
                format!("{table}({} rows)\n\n", rows.len()).into()
            }
            9 if self.has_header => format!("```\n{}```\n", self.text(rows, ["", ",", ""])).into(),
            10 if !self.names.iter().any(|name| name.contains(' ')) && !self.log.contains(&"second header") => {
                self.text(rows, ["", "::", ""]).into()
            }
            TUPLES => self.text(rows, ["(", ",", ")"]).into(),
            _ => self.text(rows, ["", ",", ""]).into(),
        }
    }

    /// Writes it to a folder in some format, whole, in parts, or in partitions by one of its first `columns`.
    fn write(mut self, scratch: &Scratch, columns: &[String], random: &mut Random) -> String {
        let format = if self.log.contains(&"tuples") { TUPLES } else { random.below(CSV + 1) };
        let mut parts = BTreeMap::<String, Vec<Vec<String>>>::new();
        let key = columns
            .get(random.below(4 * columns.len().max(1)))
            .and_then(|key| self.names.iter().position(|name| name == key));
        // One agent's share of a table of all pairs looks like that agent's links. Only a warning is possible there.
        let is_one_piece = ["totals", "second header", "all pairs"].iter().any(|change| self.log.contains(change));
        let key = key.filter(|_| self.has_header && !is_one_piece);
        let (count, name) = (self.rows.len().div_ceil(1 + random.below(2)), key.map(|key| self.names.remove(key)));
        for (number, mut row) in std::mem::take(&mut self.rows).into_iter().enumerate() {
            let path = match key.zip(name.as_ref()) {
                Some((key, name)) => format!("{name}={}/part", row.remove(key)),
                None => format!("part-{}", number / count),
            };
            parts.entry(path).or_default().push(row);
        }
        parts
            .iter()
            .for_each(|(path, rows)| _ = scratch.write(&format!("disturbed/{path}"), self.encoded(rows, format)));
        format!("{:?}, format {format}, {} parts by {name:?}, names {:?}", self.log, parts.len(), self.names)
    }
}

struct Clean {
    /// Reports, links, gold, groups, and the reports as a grid.
    tables: [MessyTable; 5],
    are_numbers: bool,
    are_coded: bool,
}

fn clean(random: &mut Random) -> Clean {
    let (are_numbers, are_coded, first) = (random.below(2) == 0, random.below(2) == 0, [0, 1, 1000][random.below(3)]);
    let id = |stem: &str, number: usize| format!("{}{}", if are_numbers { "" } else { stem }, first + number);
    let label = |label: usize| if are_coded { (label + 1).to_string() } else { ["cat", "dog", "eel"][label].into() };
    let (mut reports, mut grid, agents) =
        (Vec::new(), Vec::new(), (0..AGENTS).map(|agent| id("w", agent)).collect::<Vec<_>>());
    for event in 0..EVENTS {
        let mut row = vec![id("e", event)];
        for (number, agent) in agents.iter().enumerate() {
            let said = label(if random.below(10) < 7 { event % 3 } else { random.below(3) });
            let is_given = number == event % AGENTS || random.below(5) < 2;
            reports.extend(is_given.then(|| vec![agent.clone(), id("e", event), said.clone()]));
            row.push(if is_given { said } else { String::new() });
        }
        grid.push(row);
    }
    let mut link = |a: usize| vec![agents[a].clone(), agents[(a + 1 + random.below(AGENTS - 1)) % AGENTS].clone()];
    let links = (0..70).map(|number| link(number * 7 % AGENTS)).collect();
    let gold = (0..EVENTS).step_by(2).map(|event| vec![id("e", event), label((event + event / 9) % 3)]).collect();
    let groups =
        (0..AGENTS).step_by(2).map(|agent| vec![agents[agent].clone(), format!("office{}", agent % 3)]).collect();
    let header: Vec<&str> = ["item"].into_iter().chain(agents.iter().map(String::as_str)).collect();
    let tables = [
        MessyTable::new(&["worker", "task", "label"], reports),
        MessyTable::new([&["source", "target"], &["who", "whom"]][random.below(2)], links),
        MessyTable::new(&["task", "gold"], gold),
        MessyTable::new(&["worker", "group"], groups),
        MessyTable::new(&header, grid),
    ];
    Clean { tables, are_numbers, are_coded }
}

/// Makes one of the changes that only a look at the values can reveal.
fn mislead(table: &mut MessyTable, kind: usize, are_coded: bool, random: &mut Random) {
    let rows = table.rows.clone();
    let number = |id: &String| id.trim_start_matches(char::is_alphabetic).parse::<usize>().unwrap() % 1000;
    let label =
        |label: usize| if are_coded { (label % 3 + 1).to_string() } else { ["cat", "dog", "eel"][label % 3].into() };
    let mut rewrite = |place: usize, cell: &dyn Fn(&Vec<String>) -> String| {
        table.rows.iter_mut().for_each(|row| row[place] = cell(row));
    };
    let change = match (kind, random.below(if kind == 0 { 22 } else { 12 })) {
        (0, 0) => {
            rewrite(1, &|row| format!("1.3527{}E+18", number(&row[1]) / 4));
            "rounded ids"
        }
        (0, 1) => {
            rewrite(2, &|row| if number(&row[0]) % 2 == 0 { format!("class {}", row[2]) } else { row[2].clone() });
            "two sets of labels"
        }
        (0, 2) => {
            table.insert(3, "reference", |row| label(number(&rows[row][1])));
            "gold beside"
        }
        (0, 3) => {
            table.names[2] = "decision".into();
            table.insert(3, "label", |row| label(number(&rows[row][1])));
            "gold called label"
        }
        (0, 4) => {
            table.names[2] = "choice".into();
            table.insert(3, "rating", |_| (1 + random.below(5)).to_string());
            "confidence called rating"
        }
        (0, 5) => {
            table.names[0] = "judge".into();
            table.insert(3, "source", |row| format!("set{}", number(&rows[row][1]) % 4));
            "corpus called source"
        }
        (0, 6) => {
            table.names[1] = "pair".into();
            table.insert(3, "task", |row| format!("set{}", number(&rows[row][1]) % 4));
            "category called task"
        }
        (0, 7) => {
            table.insert(3, "topic", |row| format!("set{}", number(&rows[row][1]) % 4));
            "category beside"
        }
        (0, 8) => {
            (2..7).for_each(|k| table.insert(2, &format!("trait{k}"), |row| (number(&rows[row][0]) % k).to_string()));
            "backgrounds"
        }
        (0, 9) => {
            table.names = ["turker", "doc", "verdict"].map(String::from).into();
            "unusual names"
        }
        (0, 10) => {
            table.insert(0, "topic", |row| format!("t{}", number(&rows[row][1]) / 4));
            table.has_header = false;
            "topic first"
        }
        (0, 11) => {
            table.has_header = false;
            "tuples"
        }
        (1, 0) => {
            let agents: BTreeSet<&String> = rows.iter().flatten().collect();
            let row = |a: &String, b: &String| {
                vec![a.clone(), b.clone(), u8::from(rows.contains(&vec![a.clone(), b.clone()])).to_string()]
            };
            table.rows = agents.iter().flat_map(|a| agents.iter().map(|b| row(a, b))).collect();
            table.names.push("tie".into());
            "all pairs"
        }
        (2, 0) if are_coded => {
            rewrite(1, &|row| (number(&row[1]) - 1).to_string());
            "classes from 0"
        }
        (4, 0) => {
            let votes = |row: usize, label: &&String| rows[row][1..].iter().filter(|cell| cell == label).count();
            let majority = |row: usize| {
                rows[row][1..].iter().filter(|cell| !cell.is_empty()).max_by_key(|label| votes(row, label))
            };
            table.insert(AGENTS + 1, "MV", |row| majority(row).unwrap().clone());
            "majority"
        }
        (4, 1) => {
            table.insert(1, "label_gold", label);
            "gold"
        }
        (4, 2) => {
            table.insert(AGENTS + 1, "wave", |row| label(2 * row / EVENTS));
            "sorted column"
        }
        (4, 3) => {
            (1..4).for_each(|k| table.insert(AGENTS + k, &format!("WorkerId{k}"), |row| format!("A{}", (row + k) % 9)));
            "workers' ids"
        }
        (4, gap @ (4 | 5)) if are_coded => {
            let gaps = table.rows.iter_mut().flatten().filter(|cell| cell.is_empty());
            gaps.for_each(|cell| *cell = if gap == 4 { "0" } else { "-1.000e+00" }.into());
            "numbers for gaps"
        }
        _ => return,
    };
    table.log.push(change);
}

fn disturb(table: &mut MessyTable, kind: usize, are_numbers: bool, random: &mut Random) {
    let (is_grid, width) = (kind == 4, table.names.len());
    let mut now = |table: &mut MessyTable, odds: usize, name: &'static str| {
        let is_due = random.below(odds) == 0;
        table.log.extend(is_due.then_some(name));
        is_due.then(|| random.below(1 << 20))
    };
    // Ids come back as given, so only those that refer to the reports' can turn into floats.
    if are_numbers
        && (1..4).contains(&kind)
        && let Some(draw) = now(table, 6, "floats")
    {
        table.rows.iter_mut().for_each(|row| row[if kind == 1 { draw % 2 } else { 0 }] += ".0");
    }
    // Without its header, a table with two columns of labels or of ids could be read in either way.
    let is_bare = !table.has_header
        || !is_grid && width < 4 && !table.log.contains(&"all pairs") && now(table, 5, "no header").is_some();
    table.has_header = !is_bare;
    if !is_bare
        && !is_grid
        && let Some(draw) = now(table, 3, "reordered")
    {
        table.names.rotate_left(draw % width);
        table.rows.iter_mut().for_each(|row| row.rotate_left(draw % width));
    }
    if let Some(draw) = now(table, 3, "times") {
        let place = if is_bare && kind != 1 { width } else { draw % (width + 1) };
        table.insert(place, "created", |row| format!("2024-03-01T09:{:02}:{:02}", row / 60 % 60, row % 60));
    }
    if let Some(draw) = now(table, 3, "measurements") {
        let place = if is_bare { table.names.len() } else { draw % (table.names.len() + 1) };
        table.insert(place, "elapsed", |row| format!("{}.{:02}", 1 + row * 37 % 50, 1 + row * 13 % 97));
    }
    if let Some(draw) = now(table, 4, "constant") {
        let place = if is_bare { table.names.len() } else { draw % (table.names.len() + 1) };
        table.insert(place, "batch", |_| "march".into());
    }
    if is_grid && now(table, 5, "a column of totals").is_some() {
        let filled: Vec<usize> =
            table.rows.iter().map(|row| row.iter().filter(|cell| !cell.is_empty()).count()).collect();
        table.insert(table.names.len(), "rated", |row| filled[row].to_string());
    }
    if let Some(draw) = now(table, 3, "index") {
        table.insert(0, ["", "id", "index", "Unnamed: 0", "row"][draw % 5], |row| (row + draw / 5 % 2).to_string());
    }
    if !is_bare && now(table, 8, "totals").is_some() {
        let count = |place: usize| table.rows.iter().filter(|row| !row[place].is_empty()).count().to_string();
        let mut totals: Vec<String> =
            (0..table.names.len()).map(|place| if is_grid { count(place) } else { String::new() }).collect();
        totals[table.names.iter().position(|name| name == "item").unwrap_or(0)] = "Total".into();
        table.rows.push(totals);
    }
    if !is_bare && now(table, 8, "second header").is_some() {
        table.rows.insert(0, table.names.iter().map(|name| format!("What is the {name}?")).collect());
    }
}

fn fit(scratch: &Scratch, kind: usize, folder: &str, hint: Option<&str>) -> corroborate::Result<Fit> {
    let mut data = Dataset::new();
    data.file([Input::Reports, Input::Links, Input::Gold, Input::Groups, Input::Reports][kind], scratch.path(folder));
    if (1..4).contains(&kind) {
        data.file(Input::Reports, scratch.path("reports.csv"));
    }
    data.reading((kind == 4).then(|| "--wide".into()).into_iter().chain(hint.map(|hint| format!("--columns={hint}"))))?;
    // Only c-visit heeds groups.
    let method = if kind == 3 { Method::CVisit } else { Method::Majority };
    corroborate::infer_on(
        &data,
        &Settings::builder().method(method).rounds(1).build()?,
        std::num::NonZero::<usize>::MIN,
    )
}

#[test]
fn a_messy_table_is_read_as_the_clean_one_or_refused() {
    let setting = |name: &str, usual: u64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (first, cases) = (setting("DISTURBED_FIRST", 0), setting("DISTURBED_CASES", 1000));
    let (mut refused, mut hinted, mut usual, mut wrong) = (0, 0, 0, Vec::new());
    for seed in (first..first + cases).chain(RARE) {
        let (scratch, mut random, kind) =
            (Scratch::new(), Random(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)), seed as usize % 5);
        let Clean { tables, are_numbers, are_coded } = clean(&mut random);
        let mut table = tables[kind].clone();
        scratch
            .write("reports.csv", tables[0].encoded(&tables[0].rows, CSV))
            .write("clean.csv", table.encoded(&table.rows, CSV));
        let keys = if kind == 4 { Vec::new() } else { table.names.clone() };
        if !RARE.contains(&seed) {
            mislead(&mut table, kind, are_coded, &mut Random(!seed));
        }
        disturb(&mut table, kind, are_numbers, &mut random);
        let is_harmless = |change: &&str| if kind == 4 { *change == "totals" } else { HARMLESS.contains(change) };
        let is_usual = table.log.iter().all(is_harmless) && !table.names.contains(&"whom".into());
        let done = table.write(&scratch, &keys, &mut random);
        let mut fail = |what: &str| wrong.push(format!("seed {seed}, kind {kind}, {what}: {done:.220}"));
        let mut found = fit(&scratch, kind, "disturbed", None);
        usual += usize::from(is_usual);
        if let Err(error) = &found {
            assert_eq!(error.exit_code(), 2, "seed {seed}: {error}");
            refused += 1;
            let message = error.to_string();
            if is_usual {
                fail(&message);
            } else if let Some(hint) = message.split_once("pass --columns ").and_then(|(_, rest)| rest.lines().next()) {
                hinted += 1;
                found = fit(&scratch, kind, "disturbed", Some(hint.trim_matches('\'')));
            }
        }
        if let Ok(found) = found {
            let clean = fit(&scratch, kind, "clean.csv", None).unwrap();
            if (found.truths, found.agents) != (clean.truths, clean.agents) {
                fail("misread");
            }
        }
    }
    println!("of {cases} tables, {usual} had to be read, and {refused} were refused, {hinted} of them with a hint");
    assert!(wrong.is_empty(), "{} wrong:\n{}", wrong.len(), wrong[..wrong.len().min(60)].join("\n"));
    assert!(2 * refused < cases && 4 * usual > cases as usize && 20 * hinted > cases);
}
