//! Which column plays which role, going by the names in a header.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Kind, ReadOptions};
use crate::error::{listed, printable, quoted};

/// The columns that `--columns` names, each by its header or by its number from 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ColumnNames {
    pub agent: Option<String>,
    pub event: Option<String>,
    pub label: Option<String>,
    pub time: Option<String>,
}

impl FromStr for ColumnNames {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut names, mut last) = (Self::default(), "");
        for part in text.split(',') {
            let (role, name) = part.split_once('=').unwrap_or(("", part));
            match (names.slot(role.trim()), name.trim()) {
                (Some(slot @ None), name) if !name.is_empty() => (*slot, last) = (Some(name.into()), role.trim()),
                // A name may itself hold a comma.
                (None, _) if role.is_empty() && !last.is_empty() => {
                    names.slot(last).into_iter().flatten().for_each(|name| *name = format!("{name},{part}"));
                }
                _ => {
                    return Err(
                        "write it as agent=NAME,event=NAME,label=NAME[,time=NAME], each role at most once".into()
                    );
                }
            }
        }
        Ok(names)
    }
}

impl ColumnNames {
    fn slot(&mut self, role: &str) -> Option<&mut Option<String>> {
        match role {
            "agent" => Some(&mut self.agent),
            "event" => Some(&mut self.event),
            "label" => Some(&mut self.label),
            "time" => Some(&mut self.time),
            _ => None,
        }
    }

    pub(super) fn of(&self, role: &str) -> Option<&str> {
        match role {
            "agent" => self.agent.as_deref(),
            "event" => self.event.as_deref(),
            "label" => self.label.as_deref(),
            "time" => self.time.as_deref(),
            _ => None,
        }
    }
}

/// Where a row keeps what.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// The header; empty if there is none.
    pub names: Vec<String>,
    /// The column of each of [`Kind::roles`]. In the wide layout, those of the agents.
    pub columns: Vec<usize>,
    pub time: Option<usize>,
    /// The column that marks rejected assignments.
    pub status: Option<usize>,
    /// In a file of changes, the column that says whether a row is added or removed.
    pub change: Option<usize>,
    /// A row with text past this many fields has slipped.
    pub most_fields: Option<usize>,
    pub wide: Option<Wide>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wide {
    /// The column of event ids. Without one, events are numbered by row from 0.
    pub event: Option<usize>,
}

impl Layout {
    /// Every column that is read.
    pub fn used(&self) -> impl Iterator<Item = usize> {
        self.columns
            .iter()
            .copied()
            .chain(self.time)
            .chain(self.status)
            .chain(self.change)
            .chain(self.wide.and_then(|wide| wide.event))
    }

    /// The choice of columns, for people.
    pub fn describe(&self, kind: Kind) -> String {
        let name = |column: usize| self.names.get(column).map_or(format!("column {}", column + 1), quoted);
        if let Some(Wide { event }) = self.wide {
            return format!(
                "event = {}, and {} columns of agents",
                event.map_or("row number".into(), name),
                self.columns.len()
            );
        }
        let roles = kind.roles().iter().copied().zip(self.columns.iter().copied());
        let extras = [("time", self.time), ("status", self.status)]
            .into_iter()
            .filter_map(|(role, column)| Some((role, column?)));
        roles.chain(extras).map(|(role, column)| format!("{role} = {}", name(column))).collect::<Vec<_>>().join(", ")
    }
}

/// A name without case, word breaks or a comment marker.
fn plain(name: &str) -> String {
    name.trim_start_matches(['#', '%']).to_lowercase().replace(['_', '-', ' '], "")
}

fn is_one_of(name: &str, words: &str) -> bool {
    let name = plain(name);
    words.split(' ').any(|word| name == word || name.strip_suffix("id") == Some(word))
}

const AGENTS: &str = "agent worker annotator rater user source coder assignment:worker raterparticipant participant";
const EVENTS: &str = "event task item question object claim hitid noteid";
const LINK_ENDS: &str = "source target src dst dest from to head tail u v i j a b node fromnode tonode agent user worker \
                         id follower followee followed following friend neighbor neighbour truster trustor trustee";

pub fn is_event_name(name: &str) -> bool {
    is_one_of(name, EVENTS)
}

/// Whether a name is one that graphs give their columns, such as `source`, `user_a` or `node2`.
pub fn is_link_end(name: &str) -> bool {
    let name = plain(name);
    is_one_of(&name, LINK_ENDS)
        || name.strip_suffix(['1', '2', 'a', 'b']).is_some_and(|stem| stem.len() > 1 && is_one_of(stem, LINK_ENDS))
}

fn matching(names: &[String], wanted: impl Fn(&str) -> bool) -> Vec<usize> {
    (0..names.len()).filter(|&column| wanted(&names[column])).collect()
}

/// The columns that have a name that the user gave.
pub fn called(names: &[String], name: &str) -> Vec<usize> {
    let exact = matching(names, |other| other == name);
    if exact.is_empty() { matching(names, |other| other.to_lowercase() == name.to_lowercase()) } else { exact }
}

/// A column's number from 1, as an index.
pub fn numbered(name: &str) -> Option<usize> {
    name.parse::<usize>().ok()?.checked_sub(1)
}

/// The columns whose names suit a role.
fn candidates(names: &[String], role: &str, kind: Kind, options: &ReadOptions) -> Vec<usize> {
    let starts = |name: &str, prefix: &str| name.to_lowercase().starts_with(prefix);
    let truth =
        matching(names, |name| ["truth", "gold", "groundtruth", "truelabel", "goldlabel"].contains(&&*plain(name)));
    if kind != Kind::Reports && role == "label" && !truth.is_empty() {
        return truth;
    }
    if let Some(given) =
        options.columns.of(role).filter(|&given| kind == Kind::Reports || !called(names, given).is_empty())
    {
        return called(names, given);
    }
    let mut found = match role {
        "agent" => matching(names, |name| is_one_of(name, AGENTS)),
        "event" => matching(names, |name| is_event_name(name) || starts(name, "input:")),
        "label" => matching(names, |name| {
            ["label", "answer", "response", "rating", "opinion", "value", "helpfulnesslevel"].contains(&&*plain(name))
                || starts(name, "answer.")
                || starts(name, "output:")
        }),
        "group" => matching(names, |name| is_one_of(name, "group bloc team cluster family")),
        _ => Vec::new(),
    };
    // Elsewhere than in Label Studio's exports and in truth files, `id` is as likely to number the rows.
    let has = |name: &str| !called(names, name).is_empty();
    if role == "event"
        && has("id")
        && (has("annotation_id") || found.is_empty() && (has("annotator") || kind != Kind::Reports))
    {
        found = called(names, "id");
    }
    let taken = |column: &usize| {
        ["agent", "event", "label", "time"].iter().any(|other| {
            kind == Kind::Reports && options.columns.of(other).is_some_and(|name| called(names, name).contains(column))
        })
    };
    found.retain(|column| !taken(column));
    found
}

/// For how many roles a row has a suitable name.
pub fn known_roles(row: &[String], kind: Kind, options: &ReadOptions) -> usize {
    let row = &row[..row.len().min(2000)];
    match kind {
        Kind::Graph => matching(row, is_link_end).len().min(2),
        _ => kind.roles().iter().filter(|role| !candidates(row, role, kind, options).is_empty()).count(),
    }
}

/// The layout of a file with this header, or a message that shows the flag to use.
pub fn resolve(names: &[String], kind: Kind, options: &ReadOptions) -> Result<Layout, String> {
    let mut layout = Layout { names: names.into(), most_fields: Some(names.len()), ..Layout::default() };
    layout.change =
        matching(names, |name| options.removals.is_some() && is_one_of(name, "op action change diff")).pop();
    if kind == Kind::Graph {
        let known = matching(names, |name| is_link_end(name) && plain(name) != "id");
        let named =
            matching(names, |name| !name.is_empty() && layout.change.is_none_or(|column| name != names[column]));
        let first_two = (if known.len() >= 2 { known } else { named }).get(..2).map(Vec::from);
        let columns = first_two.ok_or("a link needs two columns, one for each agent")?;
        return Ok(Layout { columns, most_fields: None, ..layout });
    }
    let choices = |role: &str| {
        let found = candidates(names, role, kind, options);
        let number =
            options.columns.of(role).and_then(numbered).filter(|&column| kind == Kind::Reports && column < names.len());
        if found.is_empty() { number.into_iter().collect() } else { found }
    };
    let mut roles = kind.roles().to_vec();
    roles.extend((kind == Kind::Reports && options.columns.time.is_some()).then_some("time"));
    let mut found: Vec<Vec<usize>> = roles.iter().map(|role| choices(role)).collect();
    if kind != Kind::Reports && names.len() == 2 && found.iter().any(|found| found.len() != 1) {
        let swapped = found[0] == [1] || found[1] == [0];
        found = vec![vec![usize::from(swapped)], vec![usize::from(!swapped)]];
    }
    if let Some(index) = found.iter().position(|found| found.len() != 1) {
        let cause = match (&found[index][..], options.columns.of(roles[index])) {
            ([], Some(given)) if kind == Kind::Reports => format!("no column is called {}", quoted(given)),
            ([], _) => format!("no column's name says that it holds the {}", roles[index]),
            (several, _) => {
                format!("{} could each be the {}", listed(several.iter().map(|&c| &names[c]), 6), roles[index])
            }
        };
        let example = |(role, found): (&&str, &Vec<usize>)| {
            format!("{role}={}", found.first().map_or("NAME".into(), |&c| printable(&names[c])))
        };
        let remedy = match kind {
            Kind::Reports => {
                format!("choose with --columns {}", roles.iter().zip(&found).map(example).collect::<Vec<_>>().join(","))
            }
            Kind::Groups => "call the two that matter agent and group".into(),
            _ => "call the two that matter event and truth".into(),
        };
        return Err(format!("{cause}. The columns are {}; {remedy}", listed(names, 60)));
    }
    layout.columns = found.concat();
    check_distinct(&layout.columns)?;
    if kind == Kind::Reports {
        layout.time = layout.columns.drain(3..).next();
        layout.status =
            matching(names, |name| ["assignmentstatus", "assignment:status"].contains(&&*plain(name))).pop();
    }
    Ok(layout)
}

pub fn check_distinct(columns: &[usize]) -> Result<(), String> {
    match (1..columns.len()).find(|&i| columns[..i].contains(&columns[i])) {
        Some(i) => Err(format!("column {} has two roles; give each its own with --columns", columns[i] + 1)),
        None => Ok(()),
    }
}
