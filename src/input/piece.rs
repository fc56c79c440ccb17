//! Divides the files into pieces, so that all workers can read at once.
//!
//! Plain text is divided by byte range, and Parquet by row group. Any other file is a single piece.
//!
//! A byte range is first moved to whole lines. A line may start a record, or it may continue a quoted field, and that
//! depends on everything before it. So each worker scans its range under both assumptions ([`Piece::survey`]), and
//! [`starts`] chains the results from the start of the file.
//!
//! The survey reads the file a second time, which is cheap from a disk's cache but not from an object store. For a
//! remote file, the caller may guess that every range starts outside quotes. If the guess is wrong for a range, the
//! range before it ends in an open quote. The reading then fails, and the caller repeats it with a full survey.

use std::io::Read;
use std::ops::Range;

use corroborate_core::error::{Error, Result};
use serde::{Deserialize, Serialize};

use super::formats::parquet;
use super::formats::scan::{LineCounter, ScanError, ScanState};
use super::formats::text::{self, TextRange};
use super::judge::{self, FileSample};
use super::layouts::{self, Layout, RowReader};
use super::options::{Kind, MAX_RECORD, ReadOptions};
use super::plan::TextPlan;
use super::reading::{context, graph_format, read_text, read_whole};
use super::sources::{self, InputFile, Opened, unreadable};
use super::tables::Tables;

/// Roughly how many bytes of a file are fetched to work out its layout.
const HEAD: u64 = 260 << 10;

/// How a file can be divided among workers, as found from its first bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Probe {
    /// Uncompressed text with a record on each line. It can be divided by byte range.
    Plain(Box<TextPlan>),
    /// A Parquet file, with its layout and the number of rows in each row group.
    Parquet(Box<Layout>, Vec<u64>),
    /// One worker must read the whole file. That worker also works out its layout.
    Whole,
}

impl Probe {
    /// Returns the layout, unless it is found only when the file is read.
    fn layout(&self) -> Option<&Layout> {
        match self {
            Self::Plain(plan) => Some(&plan.layout),
            Self::Parquet(layout, _) => Some(layout),
            Self::Whole => None,
        }
    }

    /// Whether the judge can decide before the files are read: it has all its samples, or will refuse one of them.
    pub fn can_be_judged(files: &[InputFile], probes: &[Self]) -> bool {
        files.iter().zip(probes).all(|(file, probe)| file.kind != Kind::Reports || probe.layout().is_some())
            || probes.iter().filter_map(Self::layout).any(|layout| layout.unclear.is_some())
    }
}

/// Looks at the start of a file to find out how it can be divided and, if it can, what its layout is. In that case it
/// adds the file's sample for the judge to `samples`.
pub fn probe(file: &InputFile, options: &ReadOptions, samples: &mut Vec<FileSample>) -> Result<Probe> {
    file.checked(look_at(file, options, samples))
}

fn look_at(file: &InputFile, options: &ReadOptions, samples: &mut Vec<FileSample>) -> Result<Probe> {
    if file.size().is_none() {
        return Ok(Probe::Whole);
    }
    match sources::open(file, HEAD, options)? {
        Opened::Parquet => {
            let (sample, groups) = parquet::sample(file, options.is_grid(file.kind))?;
            let found = layouts::find(&sample, context(file, options));
            let mut found = found.map_err(|(_, problem)| Error::file(&file.path, problem))?;
            judge::submit(file, FileSample::of(file, &sample, &found), &mut found.layout, options, samples)?;
            Ok(Probe::Parquet(found.layout.into(), groups))
        }
        Opened::Text(text) if text.is_plain && graph_format(file, &text)?.is_none() => {
            let can_split = |plan: &TextPlan| !plan.layout.counts_rows() && plan.format.has_lines();
            let plan = TextPlan::of(file, &text, None, context(file, options))?.filter(can_split);
            let Some(mut plan) = plan else { return Ok(Probe::Whole) };
            judge::submit(file, plan.sample.take(), &mut plan.layout, options, samples)?;
            Ok(Probe::Plain(plan.into()))
        }
        _ => Ok(Probe::Whole),
    }
}

/// One worker's share of one file.
pub struct Piece<'a> {
    pub worker: usize,
    file: &'a InputFile,
    probe: &'a Probe,
    /// This is the file's first piece, which records the file's [`FileNote`](crate::FileNote).
    is_first: bool,
    bytes: Range<u64>,
    /// For Parquet, the index of each row group and the number of its first row.
    groups: Vec<(usize, u64)>,
}

/// Divides the files among the workers. The pieces are in the order of the files, and of the bytes in each file.
pub fn pieces<'a>(files: &'a [InputFile], probes: &'a [Probe], workers: usize) -> Vec<Piece<'a>> {
    let data = |file: &InputFile, probe: &Probe| match probe {
        Probe::Plain(plan) => plan.data_start..file.size().unwrap_or(0).max(plan.data_start),
        _ => 0..0,
    };
    // The plain files of each kind are divided as if they were one long file.
    let mut totals = [0; Kind::COUNT];
    let mut before = [0; Kind::COUNT];
    files.iter().zip(probes).for_each(|(file, probe)| totals[file.kind as usize] += data(file, probe).count() as u64);
    let mut pieces = Vec::new();
    let mut turn = 0;
    for (file, probe) in files.iter().zip(probes) {
        let first = pieces.len();
        let mut add = |worker: usize, bytes: Range<u64>, groups: Vec<(usize, u64)>| {
            pieces.push(Piece { worker, file, probe, is_first: pieces.len() == first, bytes, groups });
        };
        match probe {
            Probe::Plain(_) => {
                let data = data(file, probe);
                let share = totals[file.kind as usize].div_ceil(workers as u64).max(1);
                let mut start = data.start;
                let before = &mut before[file.kind as usize];
                loop {
                    let end = data.end.min(start + share - *before % share);
                    add(((*before / share) as usize).min(workers - 1), start..end, Vec::new());
                    (*before, start) = (*before + end - start, end);
                    if end == data.end {
                        break;
                    }
                }
            }
            Probe::Parquet(layout, rows) => {
                // A matrix identifies its rows by counting them, so one worker must read them all.
                let workers_on_it = if file.kind == Kind::Graph && layout.counts_rows() { 1 } else { workers };
                let firsts =
                    rows.iter().scan(0u64, |sum, &rows| Some(std::mem::replace(sum, sum.saturating_add(rows))));
                let groups: Vec<(usize, u64)> = firsts.enumerate().collect();
                for i in 0..groups.len().clamp(1, workers_on_it) {
                    add((turn + i) % workers, 0..0, groups.iter().copied().skip(i).step_by(workers_on_it).collect());
                }
                turn += groups.len();
            }
            Probe::Whole => {
                add(if file.size().is_some() { turn % workers } else { 0 }, 0..0, Vec::new());
                turn += 1;
            }
        }
    }
    pieces
}

/// A process keeps all the rows that it reads if it has at most this many times its fair share of one kind's bytes.
const MAX_IMBALANCE: f64 = 1.1;

/// Returns, for each piece, whether its rows must be passed on to other processes as they are read. That is the case if
/// the piece cannot be divided further and gives its process much more than its share.
pub fn too_large(pieces: &[Piece<'_>], processes: usize, threads: usize) -> Vec<bool> {
    let mut loads = vec![vec![0.0; processes]; Kind::COUNT];
    pieces.iter().for_each(|piece| loads[piece.file.kind as usize][piece.worker / threads] += piece.size());
    let shares: Vec<f64> = loads.iter().map(|loads| loads.iter().sum::<f64>() / processes as f64).collect();
    let is_too_large = |piece: &Piece<'_>| {
        let kind = piece.file.kind as usize;
        let is_over = piece.file.size().is_none() || loads[kind][piece.worker / threads] > MAX_IMBALANCE * shares[kind];
        processes > 1 && is_over && !matches!(piece.probe, Probe::Plain(_))
    };
    pieces.iter().map(is_too_large).collect()
}

/// What a scan for quotes has found in one byte range, after moving the range to whole lines.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct QuoteSurvey {
    lines: Range<u64>,
    /// Whether the range ends inside quotes: first assuming that it starts outside them, and then that it starts
    /// inside.
    ends_in_quotes: [bool; 2],
    /// Where the first record starts, assuming that the range starts inside quotes.
    first_record: u64,
}

/// Chains the surveys of all pieces. Returns, for each piece, the range of bytes in which its records start.
pub fn starts(pieces: &[Piece<'_>], surveys: &[QuoteSurvey]) -> Vec<Range<u64>> {
    let mut in_quotes = false;
    let chain = |(piece, survey): (&Piece<'_>, &QuoteSurvey)| {
        in_quotes &= !piece.is_first;
        let start = if in_quotes { survey.first_record } else { survey.lines.start };
        in_quotes = survey.ends_in_quotes[usize::from(in_quotes)];
        start..survey.lines.end
    };
    pieces.iter().zip(surveys).map(chain).collect()
}

impl Piece<'_> {
    /// Estimates how many bytes of the file this piece covers.
    fn size(&self) -> f64 {
        let whole = self.file.size().unwrap_or(0) as f64;
        match self.probe {
            Probe::Plain(_) => (self.bytes.end - self.bytes.start) as f64,
            Probe::Parquet(_, rows) => {
                let local: f64 = self.groups.iter().map(|&(group, _)| rows[group] as f64).sum();
                whole * local / rows.iter().map(|&rows| rows as f64).sum::<f64>().max(1.0)
            }
            Probe::Whole => whole,
        }
    }

    /// Passes a range of the file to `look`, one buffer at a time with its offset, until `look` returns false. If
    /// `is_expected`, the whole range is fetched ahead.
    fn scan(&self, range: Range<u64>, is_expected: bool, mut look: impl FnMut(u64, &[u8]) -> bool) -> Result<()> {
        let mut reader = self.file.open()?.stream(range.start..if is_expected { range.end } else { range.start });
        let mut buffer = vec![0; 1 << 16];
        let mut at = range.start;
        while at < range.end {
            let part = &mut buffer[..(range.end - at).min(1 << 16) as usize];
            reader.read_exact(part).map_err(|cause| unreadable(&self.file.path, cause))?;
            if !look(at, part) {
                break;
            }
            at += part.len() as u64;
        }
        Ok(())
    }

    fn lines_before(&self, offset: u64) -> LineCounter {
        let mut lines = LineCounter::default();
        // The count is only for the message of another error, so a failure here is ignored.
        let _ = self.scan(0..offset, true, |_, part| {
            lines.count(part);
            true
        });
        lines
    }

    /// Returns the offset of the first line that starts at or after `offset`.
    fn line_start(&self, offset: u64, plan: &TextPlan) -> Result<u64> {
        let size = self.file.size().unwrap_or(0);
        if offset == plan.data_start || offset >= size {
            return Ok(offset);
        }
        let reach = size.min(offset + MAX_RECORD as u64);
        let mut found = None;
        self.scan(offset - 1..reach, false, |at, part| {
            found = memchr::memchr2(b'\n', b'\r', part).map(|end| at + end as u64 + 1);
            found.is_none()
        })?;
        let endless = || {
            let problem = text::explain(&ScanError::Unfinished { in_quotes: false }, false);
            Error::line(&self.file.path, self.lines_before(offset).breaks + 1, problem)
        };
        found.or((reach == size).then_some(size)).ok_or_else(endless)
    }

    /// Whether guessing would save a second download: the piece is part of a remote file, and could start inside
    /// quotes.
    pub fn is_worth_a_guess(&self) -> bool {
        let has_quoted_fields = matches!(self.probe, Probe::Plain(plan) if plan.format.has_quotes());
        !self.is_first && self.file.is_remote() && has_quoted_fields
    }

    /// Moves the piece's range to whole lines and scans it for quotes. If `is_guess`, the scan is left out.
    pub fn survey(&self, is_guess: bool) -> Result<QuoteSurvey> {
        let Probe::Plain(plan) = self.probe else { return Ok(QuoteSurvey::default()) };
        let lines = self.line_start(self.bytes.start, plan)?..self.line_start(self.bytes.end, plan)?;
        let mut survey = QuoteSurvey { ends_in_quotes: [false, true], first_record: lines.end, lines: lines.clone() };
        let is_alone = self.is_first && Some(lines.end) >= self.file.size();
        let mut has_quotes = false;
        if plan.format.has_quotes() && !is_alone && !is_guess {
            self.scan(lines.clone(), true, |_, part| {
                has_quotes = memchr::memchr(b'"', part).is_some();
                !has_quotes
            })?;
        }
        if has_quotes {
            let scanner = plan.format.scanner();
            let mut states = [ScanState::RecordStart, ScanState::Quoted];
            self.scan(lines, true, |at, part| {
                for (&byte, after) in part.iter().zip(at + 1..) {
                    states = states.map(|state| scanner.advance(state, byte));
                    if states[1] == ScanState::RecordStart {
                        survey.first_record = survey.first_record.min(after);
                    }
                }
                true
            })?;
            survey.ends_in_quotes = states.map(|state| state == ScanState::Quoted);
        }
        Ok(survey)
    }

    /// Reads the piece into `tables`. For plain text, it reads the records that start within `starts`. If `is_guess`,
    /// they must also end there, which is how a wrong guess is detected. If the file's layout is found only now, its
    /// sample for the judge is added to `samples`.
    pub fn read(
        &self,
        starts: Range<u64>,
        is_guess: bool,
        options: &ReadOptions,
        tables: &mut Tables,
        samples: &mut Vec<FileSample>,
    ) -> Result<()> {
        let file = self.file;
        let mut decode = || match self.probe {
            Probe::Plain(plan) => {
                tables.notes.extend(self.is_first.then(|| plan.note(file, None)));
                let length = starts.end - starts.start;
                let reader = &mut file.open()?.stream(starts.clone()).take(if is_guess { length } else { u64::MAX });
                // An error after a guess is never shown, so it needs no line number.
                let lines_before = &|| self.lines_before(if is_guess { 0 } else { starts.start });
                let range = TextRange { path: &file.path, reader, length, lines_before };
                read_text(file, range, plan, false, options, tables)
            }
            Probe::Parquet(layout, _) => {
                tables.notes.extend(self.is_first.then(|| layout.note(file, "Parquet")));
                let mut rows = RowReader::new(tables, file, layout, options);
                parquet::read(file, options.is_grid(file.kind), &self.groups, &mut rows).map(|()| rows.finish())
            }
            Probe::Whole => read_whole(file, options, tables, samples),
        };
        file.checked(decode())
    }
}
