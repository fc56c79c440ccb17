//! The exports of labelling platforms. Fields are written as in `--columns`.

use super::fields::Field;
use super::names;
use super::table::Table;

#[derive(Clone, Copy)]
pub struct Platform {
    pub name: &'static str,
    /// An export has all of these columns.
    signs: &'static [&'static str],
    /// For each, the first that is one column, or else the first that there is.
    pub agent: &'static [&'static str],
    pub event: &'static [&'static str],
    /// Every column that one of these names may be the label.
    pub label: &'static [&'static str],
    pub truth: &'static [&'static str],
    /// Its own columns, where all others are either answers or the task's data.
    pub own: &'static [&'static str],
    /// Fields with the values that mark a row as not to be used.
    pub rejections: &'static [(&'static str, &'static [&'static str])],
    /// Fields that tell the questions of one task apart.
    pub questions: &'static [&'static str],
    pub is_month_first: bool,
    /// Flags that older rows set in place of a label, each with that label.
    pub older: &'static [(&'static str, &'static str)],
}

/// What holds for any file.
pub const PLAIN: Platform = Platform {
    name: "",
    signs: &[],
    agent: &[],
    event: &[],
    label: &[],
    truth: &[],
    own: &[],
    rejections: &[
        ("AssignmentStatus", &["rejected"]),
        ("assignment_status", &["rejected"]),
        ("ASSIGNMENT:status", &["rejected"]),
    ],
    questions: &[],
    is_month_first: false,
    // Community Notes had these until July 2021.
    older: &[("helpful", "HELPFUL"), ("notHelpful", "NOT_HELPFUL")],
};

const PRODIGY: Platform = Platform {
    name: "Prodigy",
    signs: &["_task_hash", "answer"],
    agent: &["_annotator_id", "_session_id"],
    event: &["_task_hash"],
    own: &["*"],
    rejections: &[("answer", &["ignore"])],
    ..PLAIN
};

/// The first whose signs are there counts.
const PLATFORMS: [Platform; 10] = [
    Platform {
        name: "MTurk",
        signs: &["Answer.*"],
        agent: &["WorkerId"],
        event: &["HITId"],
        label: &["Answer.*"],
        ..PLAIN
    },
    Platform {
        name: "Toloka",
        signs: &["INPUT:*"],
        agent: &["ASSIGNMENT:worker_id"],
        event: &["INPUT:*", "ASSIGNMENT:task_id"],
        label: &["OUTPUT:*"],
        truth: &["GOLDEN:*"],
        ..PLAIN
    },
    Platform {
        name: "Toloka",
        signs: &["OUTPUT:*"],
        event: &["ASSIGNMENT:task_id"],
        label: &["OUTPUT:*"],
        truth: &["GOLDEN:*"],
        ..PLAIN
    },
    Platform {
        name: "CrowdFlower or Appen",
        signs: &["_unit_id"],
        agent: &["_worker_id"],
        event: &["_unit_id"],
        truth: &["*_gold"],
        own: &["_*", "*_gold", "*_gold_reason", "orig_*", "*:confidence"],
        rejections: &[("_tainted", &["true"])],
        is_month_first: true,
        ..PLAIN
    },
    Platform {
        name: "Label Studio",
        signs: &["annotation_id", "annotator", "id", "lead_time"],
        agent: &["annotator"],
        event: &["id"],
        own: &["annotation_id", "annotator", "id", "lead_time", "created_at", "updated_at", "agreement"],
        ..PLAIN
    },
    Platform {
        name: "Label Studio",
        signs: &["id", "annotations", "data"],
        agent: &["annotations[].completed_by"],
        event: &["id"],
        label: &["annotations[].result[].value"],
        rejections: &[("annotations[].was_cancelled", &["true"])],
        questions: &["annotations[].result[].from_name"],
        ..PLAIN
    },
    Platform {
        signs: &["_input_hash", "accept", "answer"],
        event: &["_input_hash"],
        label: &["accept"],
        own: &[],
        rejections: &[("answer", &["ignore", "reject"])],
        questions: &["label"],
        ..PRODIGY
    },
    Platform { signs: &["_task_hash", "label", "answer"], label: &["answer"], own: &[], ..PRODIGY },
    PRODIGY,
    Platform {
        name: "Zooniverse",
        signs: &["classification_id", "annotations", "subject_ids"],
        agent: &["user_name"],
        event: &["subject_ids"],
        label: &["annotations[].value"],
        questions: &["annotations[].task", "workflow_id"],
        ..PLAIN
    },
];

impl Platform {
    pub fn of(table: &Table<'_>) -> Self {
        let has = |sign: &&str| table.names.iter().any(|name| names::matches(name, sign));
        PLATFORMS.into_iter().find(|platform| platform.signs.iter().all(has)).unwrap_or(PLAIN)
    }

    pub fn rejections(&self, table: &Table<'_>) -> Vec<(Field, Vec<String>)> {
        let found = |&(spelling, values): &(&str, &[&str])| {
            Some((table.look_up(spelling, false).ok()?.pop()?, values.iter().map(|&value| value.into()).collect()))
        };
        self.rejections.iter().filter_map(found).collect()
    }
}
