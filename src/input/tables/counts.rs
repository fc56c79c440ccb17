//! Counts what happened to every row that was read, and turns the counts into warnings.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{AS_PAIRS, COLUMNS, ENCODING, MISSING};
use serde::{Deserialize, Serialize};

use super::labels::Labels;

/// The numbers of rows that were read, merged and skipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, Pod, Zeroable)]
#[repr(C)]
pub struct Counts {
    pub report_rows: u64,
    pub repeated_reports: u64,
    /// Reports with a different label from an agent who had already reported on the event.
    pub conflicting_reports: u64,
    /// Reports that were replaced by the same agent's later report.
    pub superseded_reports: u64,
    pub empty_labels: u64,
    pub rejected: u64,
    pub link_rows: u64,
    pub repeated_links: u64,
    pub self_links: u64,
    pub truth_rows: u64,
    pub gold_rows: u64,
    /// Truth and gold rows whose label is empty or whose event has no reports.
    pub unused_truth_rows: u64,
    pub unused_gold_rows: u64,
    pub repeated_headers: u64,
    pub windows_1252_cells: u64,
    pub agents_with_reports: u64,
    pub agents_with_links: u64,
    pub agents_with_both: u64,
    pub group_rows: u64,
    /// Rows of groups whose group is empty, or whose agent has no report and no link.
    pub unused_group_rows: u64,
    /// Reports with a mark such as `NA` in place of a label.
    pub missing_labels: u64,
    /// Rows of a graph that were skipped because their weight is 0, and below because it is negative.
    pub zero_links: u64,
    pub negative_links: u64,
    /// The unused gold rows that have no label, such as the unanswered rows of a review.
    pub empty_gold_rows: u64,
    /// The conflicting reports that were replaced by a label that the same agent gave more often.
    pub outvoted_reports: u64,
    /// Rows of a grid that were skipped because they sum up the other rows.
    pub total_rows: u64,
}

impl Counts {
    pub fn warnings(&self, labels: &Labels) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut warn = |count: u64, what: &str| warnings.extend((count > 0).then(|| format!("{what}: {count}")));
        warn(self.repeated_reports, "repeated reports, each counted once");
        warn(self.outvoted_reports, "labels that gave way to one that the agent gave the same event more often");
        let ties = "further labels from one agent for one event, given equally often";
        warn(
            self.conflicting_reports - self.outvoted_reports,
            &format!("{ties}; all count, unless {COLUMNS} names a time"),
        );
        warn(self.superseded_reports, "reports that gave way to the agent's later label");
        warn(self.empty_labels, "reports with an empty label, skipped");
        let marks = format!("marks such as NA or NULL that stand for no label, skipped ({MISSING} sets them)");
        warn(self.missing_labels, &marks);
        warn(self.rejected, "rejected, cancelled or ignored assignments, skipped");
        let not_links = format!("no links ({AS_PAIRS} keeps them)");
        warn(self.zero_links, &format!("pairs with a weight of zero, which are {not_links}"));
        warn(self.negative_links, &format!("pairs with a negative weight, which are distrust and {not_links}"));
        warn(self.total_rows, "rows of totals or means, skipped");
        warn(self.repeated_headers, "rows that repeat the header, skipped");
        let not_utf8 = format!("values that are not UTF-8, read as Windows-1252 ({ENCODING} names another)");
        warn(self.windows_1252_cells, &not_utf8);
        warn(self.unused_truth_rows, "truth rows without a label or for events without reports, not used");
        warn(self.unused_gold_rows - self.empty_gold_rows, "gold rows for events without reports, not used");
        if self.gold_rows == self.empty_gold_rows {
            warn(self.gold_rows, "no gold label is filled in, so there is no gold; rows");
        }
        warn(self.unused_group_rows, "rows of groups without a group or for agents that are not in the data, not used");
        warnings.extend(
            labels.merged.iter().take(10).map(|spellings| format!("{} are taken as one label", listed(spellings, 5))),
        );
        if labels.merged.len() > 10 {
            warnings.push(format!("{} more labels have several spellings", labels.merged.len() - 10));
        }
        if self.link_rows > 0 && self.agents_with_both * 5 < self.agents_with_reports {
            warnings.push(format!(
                "the graph's overlap with the agents is small: {} of the {} with reports have links; check that the ids are written alike",
                self.agents_with_both, self.agents_with_reports
            ));
        }
        let skipped = self.self_links + self.repeated_links + self.zero_links + self.negative_links;
        let (links, linked) = (self.link_rows.saturating_sub(skipped), self.agents_with_links);
        if linked >= 20 && 20 * u128::from(links) >= 9 * u128::from(linked) * u128::from(linked - 1) {
            warnings.push("nearly every pair of agents is linked; check that each row of the graph is a link".into());
        }
        if let [label] = &labels.names[..] {
            warnings.push(format!(
                "every report gives the label {}, so nothing can be inferred. Add the reports that deny an event, or rows \
                 with another label for the agents who saw it and did not affirm it",
                quoted(label)
            ));
        }
        warnings
    }
}
