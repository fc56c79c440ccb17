//! Works out from the start of a text how to read any of its records: the format, the separator and the layout.

use corroborate_core::error::{Error, quoted};
use corroborate_core::remedy::ENCODING;
use serde::{Deserialize, Serialize};

use super::formats::dialect::{self, SplitRows};
use super::formats::scan::{LineCounter, Separator, is_comment};
use super::formats::text::{self, TextFormat};
use super::formats::{Sample, count_distinct, json, keyed};
use super::judge::FileSample;
use super::layouts::{self, FileContext, Layout};
use super::options::{ANONYMOUS, Kind};
use super::sources::{BYTE_ORDER_MARK, InputFile, TextStream, decode};
use super::tables::{Doubt, FileNote};

/// Everything that a worker needs to read any part of a text file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TextPlan {
    pub format: TextFormat,
    pub layout: Layout,
    /// The offset of the first row of data.
    pub data_start: u64,
    /// The file is known to be Unicode, because of its format or a byte order mark, or because it has been converted.
    pub is_unicode: bool,
    doubt: Option<Doubt>,
    /// The rows for the judge. They are taken out before the plan is sent to other workers.
    #[serde(skip)]
    pub sample: Option<FileSample>,
}

/// Splits the start of a text into rows, using the separator that fits it best. The rows start at the offset `mark`,
/// which is the length of the byte order mark.
fn split_head(head: &[u8], mark: usize, banner: &str, context: FileContext<'_>) -> SplitRows {
    let has_no_agents = context.options.is_grid(context.kind) || context.options.columns.mention(ANONYMOUS);
    let min_fields = if has_no_agents { 2 } else { context.kind.roles().len() };
    let in_path =
        |(name, _): &&(String, String)| !name.starts_with('@') || context.options.columns.agent.as_ref() == Some(name);
    let min_fields =
        if context.kind == Kind::Reports && context.path_columns.iter().any(|c| in_path(&c)) { 2 } else { min_fields };
    let split = dialect::choose(head, mark, min_fields, |row| layouts::known_roles(row, context));
    let repeats_first_words = || 2 * count_distinct(split.rows.iter().map(|row| &row[0])) < split.rows.len();
    let has_blanks = split.rows.last().is_some_and(|row| row[0].contains(' '));
    match split.separator {
        _ if layouts::is_matrix_market(banner) || layouts::is_konect(banner) && has_blanks => {
            SplitRows::new(head, mark, Separator::Blanks)
        }
        // This is one column of labels, and the blanks are inside labels of several words.
        Separator::Blanks if context.kind.is_known_labels() && context.options.wide && repeats_first_words() => {
            SplitRows::new(head, mark, Separator::Byte(b'\t'))
        }
        _ => split,
    }
}

impl TextPlan {
    /// Makes the plan for JSON text. The data starts at `mark`, which is the length of the byte order mark.
    fn of_json(
        file: &InputFile,
        body: &[u8],
        is_whole: bool,
        mark: usize,
        context: FileContext<'_>,
    ) -> Result<Option<Self>, String> {
        let keyed = keyed::sample(body, is_whole).filter(|keyed| layouts::has_keys_for_ids(&keyed.rows[1..], context));
        let sample = if keyed.is_some() { keyed } else { json::sample(body, is_whole)? };
        let Some(sample) = sample else { return Ok(None) };
        let found = layouts::find(&sample, context).map_err(|(_, problem)| problem)?;
        if !sample.is_named && found.first_row > 0 {
            return Err("the first list seems to hold names; write objects with those as their keys".into());
        }
        let unkeyed = if json::is_lines(body) { TextFormat::JsonLines } else { TextFormat::Json };
        let format = if sample.is_keyed { TextFormat::Keyed } else { unkeyed };
        let sample = FileSample::of(file, &sample, &found);
        Ok(Some(Self { format, layout: found.layout, data_start: mark as u64, is_unicode: true, doubt: None, sample }))
    }

    /// Makes the plan for a text. Returns `None` if the text has only blanks and comments.
    ///
    /// The separator is detected, unless the caller knows it because the text was made from a workbook.
    pub fn of(
        file: &InputFile,
        text: &TextStream,
        separator: Option<Separator>,
        context: FileContext<'_>,
    ) -> Result<Option<Self>, Error> {
        let path = &*file.path;
        let mut head = text.head.clone();
        head.extend(text.is_whole.then_some(b'\n'));
        let fault =
            |at: usize, problem: String| Error::line(path, LineCounter::default().line_after(&head[..at]), problem);
        let mark = if head.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        let body = head[mark..].trim_ascii_start();
        if let Some(at) = memchr::memchr(0, &head[..head.len().min(1024)]) {
            let problem = format!("this is not text in a known encoding; save it as CSV in UTF-8, or pass {ENCODING}");
            return Err(fault(at, problem));
        }
        if json::is_json(body) {
            let plan = Self::of_json(file, body, text.is_whole, mark, context);
            return plan.map_err(|problem| fault(head.len() - body.len(), problem));
        }

        let line_at = |at: usize| head[at..].split(|&byte| byte == b'\n' || byte == b'\r').next().unwrap_or_default();
        let banner = Some(line_at(head.len() - body.len()))
            .filter(|line| context.kind == Kind::Graph && is_comment(line) || layouts::is_matrix_market(&decode(line)));
        let banner = decode(banner.unwrap_or_default()).into_owned();
        let mut split = separator.map_or_else(
            || split_head(&head, mark, &banner, context),
            |separator| SplitRows::new(&head, mark, separator),
        );
        split.drop_decorations();
        split.name_row_names();
        if split.rows.is_empty() {
            return match split.stop {
                Some(stop) => Err(fault(split.starts[0], text::explain(&stop, text.is_whole))),
                None if text.is_whole => Ok(None),
                None => {
                    Err(fault(0, "the first 256 KiB hold no row of data; remove the blank lines and comments".into()))
                }
            };
        }
        let starts_json = |&&at: &&usize| head[at..].starts_with(b"{\"") && json::is_lines(&head[at..]);
        if let Some(&at) = split.starts.iter().take(dialect::MAX_TITLES).find(starts_json) {
            return Err(fault(at, "JSON Lines start here; remove what stands above this line".into()));
        }
        let second = body.split(|&byte| byte == b'\n').nth(1).filter(|line| is_comment(line));
        let comment = decode(second.unwrap_or_default()).into_owned();
        let is_double_spaced = split.is_double_spaced();
        let is_whole = text.is_whole && split.starts.last() == Some(&head.len());
        let sample = Sample { rows: std::mem::take(&mut split.rows), is_whole, banner, comment, ..Sample::default() };
        let found = layouts::find(&sample, context).map_err(|(row, problem)| fault(split.starts[row], problem))?;
        let sample = FileSample::of(file, &sample, &found);
        let mut layout = Layout { is_double_spaced, ..found.layout };
        let titles = split.starts[..found.titles].iter().filter(|&&at| !is_comment(&head[at..]));
        let titles: Vec<String> = titles.map(|&at| quoted(line_at(at))).collect();
        if !titles.is_empty() {
            layout.warnings.push(format!("taken as a title and skipped: {}", titles.join(", ")));
        }
        // If rows are identified by their numbers, blank rows before the first row of data count too.
        let data_start = match found.first_row {
            0 if layout.counts_rows() && !is_comment(body) => mark,
            row if layout.counts_rows() && row > found.titles => split.ends[row - 1],
            row => split.starts[row],
        };
        Ok(Some(Self {
            format: TextFormat::Delimited(split.separator, context.kind == Kind::Graph),
            layout,
            data_start: data_start.min(text.head.len()) as u64,
            is_unicode: mark > 0 || text.encoding.is_some(),
            doubt: found.doubt,
            sample,
        }))
    }

    /// Returns the file's note. `code_page` is the encoding that the text was converted from, if any.
    pub fn note(&self, file: &InputFile, code_page: Option<&str>) -> FileNote {
        let format = match self.format {
            TextFormat::JsonLines => "JSON Lines".into(),
            TextFormat::Json => "JSON".into(),
            TextFormat::Keyed => "JSON with ids for keys".into(),
            TextFormat::Delimited(Separator::Byte(byte), _) => format!("separated by {:?}", char::from(byte)),
            TextFormat::Delimited(Separator::Colons, _) => "separated by '::'".into(),
            TextFormat::Delimited(..) => "separated by blanks".into(),
        };
        let format = code_page.map_or(format.clone(), |code_page| format!("{format}, in {code_page}"));
        self.note_as(file, &format)
    }

    /// Returns the file's note, with the given name for its format.
    pub fn note_as(&self, file: &InputFile, format: &str) -> FileNote {
        FileNote { doubt: self.doubt.clone(), ..self.layout.note(file, format) }
    }
}
