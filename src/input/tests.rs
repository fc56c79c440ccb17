//! Property tests of the reader. A table reads back as it was written however the file is divided, and no input causes
//! a panic.

use std::sync::Arc;

use arrow_array::types::{Float64Type, Int8Type};
use arrow_array::{self as arrow, ArrayRef, RecordBatch};
use corroborate_core::error::Result;
use proptest::prelude::*;

use super::*;

/// Reads a file as `workers` workers would, and returns the rows in order.
fn read(bytes: &[u8], kind: Kind, workers: usize, options: &ReadOptions) -> Result<Vec<Vec<String>>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let read = || -> Result<_> {
        let files = list(&[(kind, file.path().into())])?;
        let mut samples = Vec::new();
        let probes = [probe(&files[0], options, &mut samples)?];
        let mut tables = Tables::default();
        let pieces = pieces(&files, &probes, workers);
        let surveys = pieces.iter().map(|piece| piece.survey(false)).collect::<Result<Vec<_>>>()?;
        if Probe::can_be_judged(&files, &probes) {
            Judge::new(std::mem::take(&mut samples), options).check_samples()?;
        }
        let mut ranges = pieces.iter().zip(starts(&pieces, &surveys));
        let read = ranges.try_for_each(|(piece, starts)| piece.read(starts, false, options, &mut tables, &mut samples));
        Judge::new(samples, options).check_samples().and(read)?;
        tables.flush()?;
        let agent = |handle: u32| tables.agents.text(handle);
        let reports = tables.rows.reports();
        let reports = reports.map(|row| {
            vec![agent(row.agent), tables.events.text(row.event), tables.labels.counted[row.label as usize].0.clone()]
        });
        Ok(reports.chain(tables.rows.links().map(|link| link.map(agent).into())).collect())
    };
    read().map_err(|error| {
        corroborate_core::error::Error::data(error.to_string().replace(file.path().to_str().unwrap(), "file"))
    })
}

/// Generates a cell that has no blanks at its ends, but may contain separators, quotes and line breaks.
fn cell() -> impl Strategy<Value = String> {
    prop_oneof!["[0-9]{1,3}", "[a-cé#\",;|]([a-c0-9éñ#\",;| \t\r\n]{0,6}[a-c\",;])?"]
}

fn encoded(text: &str, form: usize) -> Vec<u8> {
    let utf16 = |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect();
    match form {
        0 => format!("\u{feff}{text}").into(),
        1 => utf16(u16::to_le_bytes),
        2 => utf16(u16::to_be_bytes),
        3 => encoding_rs::WINDOWS_1252.encode(text).0.into(),
        4 => zstd::encode_all(text.as_bytes(), 1).unwrap(),
        _ => text.into(),
    }
}

const SAMPLES: &[(Kind, &[u8])] = &[
    (Kind::Reports, include_bytes!("../../tests/fixtures/reports.ods")),
    (Kind::Reports, include_bytes!("../../tests/fixtures/reports.xlsx")),
    (Kind::Reports, br#"[{"id":1,"data":{},"annotations":[{"completed_by":{"id":2},"result":[{"from_name":"a","value":{"choices":["x"]}}]}]}]"#),
    (Kind::Reports, b"[[1,2,\"a\"],[2,2,\"b\"]]"),
    (Kind::Reports, b"HITId,WorkerId,Answer.a.on,Answer.b.on\n1,2,true,false\n1,3,false,true\n"),
    (Kind::Reports, b"Status,ResponseId,Q1\na,b,c\n{},{},\"{\"\"ImportId\"\":\"\"QID1\"\"}\"\n0,R_1,x|y\n"),
    (Kind::Graph, b"graph [ node [ id 1 label \"a\" ] node [ id 2 ] edge [ source 1 target 2 weight 1 ] ]"),
    (Kind::Graph, b"<graphml><key id=\"k\"/><graph><node id=\"a\"><data key=\"k\">x</data></node><edge source=\"a\" target=\"b\"/></graph></graphml>"),
    (Kind::Graph, b"*Vertices 2\n1 \"a b\"\n*Edges\n1 2 1.0\n*Matrix\n0 1\n1 0\n"),
    (Kind::Graph, b"4 3\n2 3 4\n1\n1\n1\n"),
    (Kind::Graph, b",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n"),
    (Kind::Graph, b"a: b, c, d\nb: a\nc: a, d\nd: a, c\n"),
    (Kind::Graph, b"%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 0.5\n3 1 -1\n"),
    (Kind::Truth, b"gold\nyes\n\nno\n"),
];

proptest! {
    #![proptest_config(corroborate_testing::seeded(600))]

    #[test]
    fn any_table_in_any_dialect_reads_back_at_any_split(
        rows in prop::collection::vec([cell(), cell(), cell(), cell()], 1..25),
        order in Just([0, 1, 2, 3]).prop_shuffle(),
        separator in prop::sample::select(&b",;\t "[..]),
        ending in prop::sample::select(&["\n", "\r\n", "\r", "\n\n"][..]),
        (quote_all, has_title, has_last_ending) in any::<(bool, bool, bool)>(),
        (form, workers) in (0..10usize, 1..40usize),
    ) {
        let line = |cells: &[String; 4]| {
            let style = if quote_all || cells.concat().contains('\t') { csv::QuoteStyle::Always } else { csv::QuoteStyle::Necessary };
            let mut writer = csv::WriterBuilder::new().delimiter(separator).quote_style(style).terminator(csv::Terminator::CRLF).from_writer(Vec::new());
            writer.write_record(order.map(|column| &cells[column])).unwrap();
            String::from_utf8(writer.into_inner().unwrap()).unwrap().strip_suffix("\r\n").unwrap().to_owned()
        };
        let mut lines: Vec<String> = has_title.then(|| "Export".into()).into_iter().collect();
        lines.extend([["Worker", "task_id", "ANSWER", "note"].map(String::from)].iter().chain(&rows).map(line));
        let text = lines.join(ending) + if has_last_ending { ending } else { "" };
        let expected: Vec<Vec<String>> = rows.iter().map(|row| row[..3].into()).collect();
        let columns = options::ColumnNames::parse("agent=Worker,event=task_id,label=ANSWER", Kind::Reports).unwrap();
        let options = ReadOptions { columns, encoding: (form == 3).then(|| "windows-1252".into()), ..ReadOptions::default() };
        prop_assert_eq!(read(&encoded(&text, form), Kind::Reports, workers, &options), Ok(expected));
    }

    #[test]
    fn any_bytes_give_the_same_rows_or_error_at_any_split(
        start in prop::sample::select(vec![&b""[..], b"agent,event,label\n", b"1 2 3\n4 5 6\n", b"{\"user\":1,\"task\":2,\"label\":3}\n", b"PAR1\x15", b"\x1f\x8b", b"\xff\xfe", b"%%MatrixMarket coordinate\n"]),
        rest in prop_oneof![prop::collection::vec(any::<u8>(), 0..200), prop::collection::vec(prop::sample::select(&b"aab112,,,\"\"\n\n\r \t#%{}:\xe9"[..]), 0..120)],
        (kind, wide, workers) in (prop::sample::select(&[Kind::Reports, Kind::Graph, Kind::Truth][..]), any::<bool>(), 2..30usize),
    ) {
        let bytes = [start, &rest].concat();
        let options = ReadOptions { wide, ..ReadOptions::default() };
        prop_assert_eq!(read(&bytes, kind, 1, &options), read(&bytes, kind, workers, &options));
    }

    #[test]
    fn damage_to_any_format_gives_the_same_rows_or_error_at_any_split(
        (kind, whole) in prop::sample::select(SAMPLES),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, prop::sample::select(&b"019-,\"\n []{}<>/*:\xe9\xff\0"[..])), 1..6),
        (by_agent, multi_select) in (prop::bool::weighted(0.2), prop::option::weighted(0.2, Just("|".to_owned()))),
    ) {
        let mut bytes = whole.to_vec();
        for (at, what, byte) in edits {
            let at = at.index(bytes.len());
            match what {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, byte),
                _ => bytes[at] = byte,
            }
        }
        let options = ReadOptions { by_agent, multi_select, ..ReadOptions::default() };
        prop_assert_eq!(read(&bytes, kind, 1, &options), read(&bytes, kind, 3, &options));
    }

    #[test]
    fn a_damaged_delta_log_is_an_error_or_a_table(at in any::<prop::sample::Index>(), byte in any::<u8>(), is_commit in any::<bool>()) {
let table = tempfile::tempdir().unwrap();
let from = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/delta/_delta_log");
        std::fs::create_dir(table.path().join("_delta_log")).unwrap();
        for (name, is_hurt) in [(format!("{:020}.checkpoint.parquet", 1), !is_commit), (format!("{:020}.json", 2), is_commit)] {
            let mut bytes = std::fs::read(format!("{from}/{name}")).unwrap();
            if is_hurt {
*at.get_mut(&mut bytes) = byte;
}
            std::fs::write(table.path().join("_delta_log").join(name), bytes).unwrap();
        }
        // The data files are missing, so even an undamaged log leads to an error.
        prop_assert_eq!(list(&[(Kind::Reports, table.path().into())]).unwrap_err().exit_code(), 2);
    }
}

#[test]
fn arrow_values_become_cells() {
    let decimals = |scale| arrow::Decimal128Array::from(vec![-5, 1500]).with_precision_and_scale(9, scale).unwrap();
    let lists = arrow::ListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(2.0), None]), None]);
    let cases: [(ArrayRef, [&str; 2]); 10] = [
        (Arc::new(arrow::LargeStringArray::from(vec![Some("é"), None])), ["é", ""]),
        (Arc::new(arrow::Int64Array::from(vec![Some(-7), None])), ["-7", ""]),
        (Arc::new(arrow::Float32Array::from(vec![7.0, f32::NAN])), ["7", ""]),
        (Arc::new(decimals(2)), ["-0.05", "15.00"]),
        (Arc::new(decimals(-1)), ["-50", "15000"]),
        (Arc::new(arrow::Date32Array::from(vec![-1, i32::MAX])), ["1969-12-31", ""]),
        (Arc::new(arrow::TimestampMillisecondArray::from(vec![0, 1500])), ["1970-01-01", "1970-01-01 00:00:01.500"]),
        (Arc::new(arrow::DictionaryArray::<Int8Type>::from_iter([Some("x"), None])), ["x", ""]),
        (Arc::new(lists), [r#"["2",null]"#, ""]),
        (Arc::new(arrow::BinaryArray::from(vec![Some(&b"x"[..]), None])), [r#"{"type":"Binary","read":"no"}"#, ""]),
    ];
    for (array, expected) in cases {
        let cells = ArrowCells::new(&RecordBatch::try_from_iter([("column", array)]).unwrap());
        assert_eq!([0, 1].map(|row| cells.cell(row, 0, &mut String::new()).to_owned()), expected);
    }
}

#[test]
fn an_arrow_stream_is_read_across_batches_and_an_error_names_its_row() {
    let stream = |rows: &[Vec<String>]| {
        let column = |c: usize| Arc::new(arrow::StringArray::from_iter_values(rows.iter().map(|row| &row[c]))) as _;
        // Of the two columns that are called "label", the last one is read.
        let columns = [("label", 0), ("agent", 0), ("event", 1), ("label", 2)].map(|(name, c)| (name, column(c)));
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let mut writer = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
        for (start, length) in [(0, 700), (700, 0), (700, 1500), (2200, 800)] {
            writer.write(&batch.slice(start, length)).unwrap();
        }
        read(&writer.into_inner().unwrap(), Kind::Reports, 2, &ReadOptions::default())
    };
    let mut rows: Vec<_> = (0..3000).map(|n| [n % 4, n / 4, n / 4 % 2].map(|id| id.to_string()).to_vec()).collect();
    assert_eq!(stream(&rows).unwrap(), rows);
    for row in [2500, 10] {
        rows[row - 1][0].clear();
        assert!(stream(&rows).unwrap_err().to_string().contains(&format!("{row}: the agent is empty")));
    }
}

#[test]
fn a_record_longer_than_the_buffer_is_read_whole() {
    let note = "many\nlines, \"\"quoted\"\" ".repeat(40_000);
    let text = format!("agent,note,event,label\na,\"{note}\",e1,x\nb,,e2,y\n");
    for workers in [1, 2, 7] {
        assert_eq!(
            read(text.as_bytes(), Kind::Reports, workers, &ReadOptions::default()).unwrap(),
            [["a", "e1", "x"], ["b", "e2", "y"]]
        );
    }
}
