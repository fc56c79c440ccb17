//! The rows that a worker has read, and the shuffle and sort that make a [`ReportTable`] of them.

use bytemuck::{Pod, Zeroable};

use super::answers::{Answer, MergeCounts, Repeats, combine, counted};
use super::optional::{Optional, Time};
use super::{Link, Report, ReportTable, Transport};
use crate::csr::CsrBuilder;
use crate::error::Result;
use crate::partition::Partition;

/// A list in chunks of equal size. It never moves its rows when it grows, and frees each chunk once that has been sent.
#[derive(Clone, Default)]
struct Chunks<T>(Vec<Vec<T>>);

impl<T> Chunks<T> {
    const ROWS: usize = 1 << 17;

    #[inline(always)]
    fn push(&mut self, row: T) {
        match self.0.last_mut() {
            Some(chunk) if chunk.len() < Self::ROWS => chunk.push(row),
            last => {
                let mut chunk = Vec::with_capacity(if last.is_some() { Self::ROWS } else { 16 });
                chunk.push(row);
                self.0.push(chunk);
            }
        }
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * Self::ROWS + last.len())
    }
}

/// Reports and links of any agents, in the order in which they were read.
#[derive(Clone, Default)]
pub struct UnsortedTable {
    reports: Chunks<Report>,
    /// The values of the first reports, up to the last one that has any.
    optional: Chunks<Optional>,
    links: Chunks<Link>,
}

/// The result of [`UnsortedTable::sort`] on one worker.
#[derive(Default)]
pub struct Sorted {
    pub table: ReportTable,
    pub counts: MergeCounts,
    /// The time of each agent's first answer, in [`Time::seconds`]. It is `None` if the reports have no times.
    pub first_times: Option<Vec<f64>>,
}

/// A report as it is sent, with the payload of [`sort_reports`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct SentReport<P>(Report, P);

impl UnsortedTable {
    #[inline(always)]
    pub fn push_report(&mut self, report: Report, optional: Optional) {
        if !optional.is_empty() {
            (self.optional.len()..self.reports.len()).for_each(|_| self.optional.push(Optional::default()));
            self.optional.push(optional);
        }
        self.reports.push(report);
    }

    #[inline(always)]
    pub fn push_link(&mut self, link: Link) {
        self.links.push(link);
    }

    pub fn reports(&self) -> impl Iterator<Item = &Report> + Clone {
        self.reports.0.iter().flatten()
    }

    pub fn edit_reports(&mut self, edit: impl Fn(&mut Report) + Copy) {
        self.reports.0.iter_mut().for_each(|chunk| chunk.iter_mut().for_each(edit));
    }

    /// The optional values of each report, and then missing values without end.
    pub fn optional(&self) -> impl Iterator<Item = Optional> {
        self.optional.0.iter().flatten().copied().chain(std::iter::repeat(Optional::default()))
    }

    /// Whether any report here has an optional value.
    pub fn has_optional(&self) -> bool {
        self.optional.len() > 0
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> + Clone {
        self.links.0.iter().flatten()
    }

    /// Replaces both ends of every link by their new numbers.
    pub fn renumber_links(&mut self, number: impl Fn(u32) -> u32) {
        for chunk in &mut self.links.0 {
            chunk.iter_mut().for_each(|link| *link = [number(link[0]), number(link[1])]);
        }
    }

    /// The number of reports, and of links.
    pub fn counts(&self) -> [u64; 2] {
        [self.reports.len() as u64, self.links.len() as u64]
    }

    /// Sends every row to the worker that owns its agent, and returns the table of this worker's agents. A link goes
    /// to the owners of both its ends.
    pub fn sort(self, transport: &mut impl Transport, agents: &Partition, repeats: Repeats) -> Result<Sorted> {
        let has_optional = transport.on_any_worker(self.has_optional())?;
        let sort_reports = if has_optional { sort_reports::<1> } else { sort_reports::<0> };
        let mut sorted = sort_reports(self.reports, self.optional, transport, agents, repeats)?;

        let mut builder = CsrBuilder::new(agents.range(transport.worker()));
        let ends = self.links.0.into_iter().flatten().flat_map(|[a, b]| [[a, b], [b, a]]);
        transport.send(ends.map(|end| (agents.owner(end[0]), end)), |[agent, other]| builder.push(agent, other))?;
        sorted.table.neighbours =
            builder.finish(|neighbours, kept| kept.extend(neighbours.chunk_by(|a, b| a == b).map(|same| same[0])))?;
        Ok(sorted)
    }
}

/// Each report is sent and sorted with a payload of `N` [`Optional`] values. `N` is 1, or 0 if no report has such
/// values, so that they then take no room.
fn sort_reports<const N: usize>(
    reports: Chunks<Report>,
    optional: Chunks<Optional>,
    transport: &mut impl Transport,
    agents: &Partition,
    repeats: Repeats,
) -> Result<Sorted>
where
    [Optional; N]: Pod + Default,
{
    let values = |payload: [Optional; N]| payload.first().copied().unwrap_or_default();
    let mut builder = CsrBuilder::new(agents.range(transport.worker()));
    let mut optional = optional.0.into_iter().flatten();
    let sent = reports.0.into_iter().flatten().map(|report| {
        let payload: [Optional; N] = std::array::from_fn(|_| optional.next().unwrap_or_default());
        (agents.owner(report.agent), SentReport(report, payload))
    });
    transport
        .send(sent, |SentReport(report, payload)| builder.push(report.agent, (report.event, report.label, payload)))?;

    let Sorted { mut table, mut counts, .. } = Sorted::default();
    let (mut given, mut combined, mut first_times) = (Vec::new(), Vec::new(), Vec::new());
    let mut agent = 0;
    table.events = builder.finish(|rows: &[(u32, u32, [Optional; N])], events| {
        let answer =
            |&(event, label, payload): &(u32, u32, _)| Answer { event, label, optional: values(payload), count: 1 };
        let mut push = |answer: Answer| {
            table.optional.set(events.len(), answer.optional);
            events.push(answer.event);
            table.labels.push(answer.label);
        };
        for on_event in rows.chunk_by(|a, b| a.0 == b.0) {
            if let [only] = on_event {
                push(answer(only));
                continue;
            }
            given.clear();
            given.extend(on_event.iter().map(answer));
            combine(&given, repeats, &mut counts, &mut combined);
            counted(&combined).filter(|&(_, counts)| counts).for_each(|(answer, _)| push(answer));
            table.history.record(agent, &combined);
        }
        if N > 0 {
            first_times.push(rows.iter().map(|row| values(row.2).time).min().map_or(0.0, Time::seconds));
        }
        agent += 1;
    })?;
    let has_times = N > 0 && transport.on_any_worker(table.optional.has_times())?;
    Ok(Sorted { table, counts, first_times: has_times.then_some(first_times) })
}
