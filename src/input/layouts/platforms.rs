//! The export formats of labelling platforms, such as MTurk. To support another platform, add it to `PLATFORMS`.
//!
//! Fields are written as in `--columns`.

use corroborate_core::error::{listed, quoted};

use super::fields::{Field, Step, spelled};
use super::layout::Long;
use super::names;
use super::sample_table::SampleTable;

/// The rules for reading one platform's export.
#[derive(Clone, Copy)]
pub struct Platform {
    pub name: &'static str,
    /// A table is an export of this platform if it has all of these columns.
    signature: &'static [&'static str],
    /// Rules for the agent, and below for the event. The first rule that names exactly one column is used, or else the
    /// first that names any.
    pub agent: &'static [&'static str],
    pub event: &'static [&'static str],
    /// Every column that matches one of these is a candidate for the label.
    pub label: &'static [&'static str],
    pub truth: &'static [&'static str],
    /// The platform's bookkeeping columns. If this is set, every other column is either an answer or the task's data.
    pub bookkeeping: &'static [&'static str],
    /// Fields, each with the values that mark a row as rejected.
    pub rejections: &'static [(&'static str, &'static [&'static str])],
    /// Fields that tell apart the questions of one task.
    pub questions: &'static [&'static str],
    pub is_month_first: bool,
}

/// The rules for a file that comes from no known platform. They are also the defaults of each platform.
pub const PLAIN: Platform = Platform {
    name: "",
    signature: &[],
    agent: &[],
    event: &[],
    label: &[],
    truth: &[],
    bookkeeping: &[],
    rejections: &[
        ("AssignmentStatus", &["rejected"]),
        ("assignment_status", &["rejected"]),
        ("ASSIGNMENT:status", &["rejected"]),
    ],
    questions: &[],
    is_month_first: false,
};

const TOLOKA: Platform = Platform {
    name: "Toloka",
    signature: &["INPUT:*"],
    agent: &["ASSIGNMENT:worker_id"],
    event: &["INPUT:*", "ASSIGNMENT:task_id"],
    label: &["OUTPUT:*"],
    truth: &["GOLDEN:*"],
    ..PLAIN
};

const PRODIGY: Platform = Platform {
    name: "Prodigy",
    signature: &["_task_hash", "answer"],
    agent: &["_annotator_id", "_session_id"],
    event: &["_task_hash"],
    bookkeeping: &["*"],
    rejections: &[("answer", &["ignore"])],
    ..PLAIN
};

/// The known platforms. A table belongs to the first one whose signature it has.
const PLATFORMS: [Platform; 10] = [
    Platform {
        name: "MTurk",
        signature: &["Answer.*"],
        agent: &["WorkerId"],
        event: &["HITId"],
        label: &["Answer.*"],
        ..PLAIN
    },
    TOLOKA,
    Platform { signature: &["OUTPUT:*"], agent: &[], event: &["ASSIGNMENT:task_id"], ..TOLOKA },
    Platform {
        name: "CrowdFlower or Appen",
        signature: &["_unit_id"],
        agent: &["_worker_id"],
        event: &["_unit_id"],
        truth: &["*_gold"],
        bookkeeping: &["_*", "*_gold", "*_gold_reason", "orig_*", "*:confidence"],
        rejections: &[("_tainted", &["true"])],
        is_month_first: true,
        ..PLAIN
    },
    Platform {
        name: "Label Studio",
        signature: &["annotation_id", "annotator", "id", "lead_time"],
        agent: &["annotator"],
        event: &["id"],
        bookkeeping: &["annotation_id", "annotator", "id", "lead_time", "created_at", "updated_at", "agreement"],
        ..PLAIN
    },
    Platform {
        name: "Label Studio",
        signature: &["id", "annotations", "data"],
        agent: &["annotations[].completed_by"],
        event: &["id"],
        label: &["annotations[].result[].value"],
        rejections: &[("annotations[].was_cancelled", &["true"])],
        questions: &["annotations[].result[].from_name"],
        ..PLAIN
    },
    Platform {
        signature: &["_input_hash", "accept", "answer"],
        event: &["_input_hash"],
        label: &["accept"],
        bookkeeping: &[],
        rejections: &[("answer", &["ignore", "reject"])],
        questions: &["label"],
        ..PRODIGY
    },
    Platform { signature: &["_task_hash", "label", "answer"], label: &["answer"], bookkeeping: &[], ..PRODIGY },
    PRODIGY,
    Platform {
        name: "Zooniverse",
        signature: &["classification_id", "annotations", "subject_ids"],
        agent: &["user_name"],
        event: &["subject_ids"],
        label: &["annotations[].value"],
        questions: &["annotations[].task", "workflow_id"],
        ..PLAIN
    },
];

impl Platform {
    pub fn of(table: &SampleTable<'_>) -> Self {
        let has = |pattern: &&str| table.names.iter().any(|name| names::matches(name, pattern));
        PLATFORMS.into_iter().find(|platform| platform.signature.iter().all(has)).unwrap_or(PLAIN)
    }

    /// Returns the fields that mark a row as rejected, each with the values that do so.
    pub fn rejections(&self, table: &SampleTable<'_>, label: &Field) -> Vec<(Field, Vec<String>)> {
        let find = |spelling: &str| table.look_up(spelling, false).ok()?.pop();
        // In a list of responses, as Argilla writes it, each has a status.
        let beside = [
            label.name.rsplit_once("[].").map(|(list, _)| format!("{list}[].status")),
            label.name.strip_suffix("[]").map(|list| format!("{list}.status[]")),
        ];
        let status = beside.iter().flatten().filter_map(|spelling| find(spelling));
        let status = status.filter(|status| table.column(status).values.contains(&"submitted".into()));
        let fixed = self.rejections.iter().filter_map(|&(spelling, values)| Some((find(spelling)?, values)));
        let all = fixed.chain(status.map(|status| (status, &["discarded", "draft"][..])));
        all.map(|(field, values)| (field, values.iter().map(|&value| value.into()).collect())).collect()
    }

    /// Checks that an export holds only one question, unless the question is part of the event.
    ///
    /// Returns the fields that identify the question, each with its value, so that later rows can be checked too.
    pub fn one_question(&self, table: &SampleTable<'_>, long: &Long) -> Result<Vec<(Field, String)>, String> {
        let mut found = Vec::new();
        let (event, label) = (&long.ids[1], &long.labels[0]);
        let is_picked = label.path.iter().any(|step| matches!(step, Step::Index(_) | Step::Where(..)));
        for field in self.questions.iter().flat_map(|spelling| table.look_up(spelling, false).unwrap_or_default()) {
            let is_unrelated = !field.path.is_empty() && (is_picked || label.origin != field.origin);
            if event.contains(&field) || long.labels.contains(&field) || is_unrelated {
                continue;
            }
            let values = table.column(&field).values.split_off(1);
            if values.len() > 1 {
                let each =
                    table.context.options.columns.flag_with(&[("event", format!("{}+{}", spelled(event), field.name))]);
                let list = field.name.rsplit_once("[].").filter(|(list, _)| label.name.starts_with(list));
                let one = list.map_or(String::new(), |(list, key)| {
                    format!(", or pick one with label={list}[{key}=VALUE]{}", &label.name[list.len() + 2..])
                });
                let cause = format!("{} has several questions ({})", quoted(&field.name), listed(&values, 8));
                return Err(format!("{cause}; make an event of each with {each}{one}"));
            }
            found.extend(values.into_iter().map(|value| (field.clone(), value)));
        }
        Ok(found)
    }
}
