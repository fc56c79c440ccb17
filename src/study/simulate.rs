//! Writes a scenario to files.

use std::path::Path;

use super::row::Row;
use super::scenario::Scenario;
use crate::cluster::Control;
use crate::error::Result;
use crate::output::{Cell, Encoder, Folder, Style, Table, TableWriter};

/// A CSV file that is written as its rows come.
struct Stream {
    name: String,
    encoder: Encoder,
    writer: TableWriter,
}

impl Stream {
    fn new(folder: &mut Folder, name: &'static str, columns: &[&str]) -> Result<Self> {
        let table =
            Table::new(name, &columns.iter().map(|&name| (name, Cell::Text)).collect::<Vec<_>>(), Style::default());
        let name = table.file_name();
        let writer =
            TableWriter::new(&table, Box::new(folder.create(&name)?)).map_err(|cause| folder.failed(&name, cause))?;
        Ok(Self { name, encoder: Encoder::new(&table), writer })
    }

    fn flush(&mut self, folder: &Folder) -> Result<()> {
        self.writer.write(&std::mem::take(&mut self.encoder.chunk)).map_err(|cause| folder.failed(&self.name, cause))
    }
}

pub fn simulate(scenario: &Scenario, seed: u64, out: &Path, control: &Control) -> Result<()> {
    let mut folder = Folder::open(out)?;
    let mut streams = [
        Stream::new(&mut folder, "edges", &["source", "target"])?,
        Stream::new(&mut folder, "truth", &["event", "truth"])?,
        Stream::new(&mut folder, "members", &["agent", "community", "weight"])?,
        Stream::new(&mut folder, "confusion", &["community", "truth", "label", "probability"])?,
        Stream::new(&mut folder, "rings", &["agent", "ring"])?,
        Stream::new(&mut folder, "reports", &["agent", "event", "label"])?,
    ];
    for (matrix, community) in scenario.confusions().iter().zip(0..) {
        for (row, truth) in matrix.iter().zip(0..) {
            row.iter().zip(0..).for_each(|(&p, label)| {
                _ = streams[3].encoder.count(community).count(truth).count(label).share(p as f32)
            });
        }
    }
    scenario.generate(seed, &mut |row| {
        let [edges, truth, members, _, rings, reports] = streams.each_mut().map(|stream| &mut stream.encoder);
        match row {
            Row::Link(a, b) => _ = edges.count(a.into()).count(b.into()),
            Row::Ring { agent, ring } => _ = rings.count(agent.into()).count(ring.into()),
            Row::Truth { event, label } => _ = truth.count(event.into()).count(label as u64),
            Row::Report { agent, event, label } => {
                _ = reports.count(agent.into()).count(event.into()).count(label as u64)
            }
            Row::Member { agent, weights } => {
                let held = weights.iter().zip(0..).filter(|(weight, _)| **weight > 0.0);
                held.for_each(|(&weight, community)| {
                    _ = members.count(agent.into()).count(community).share(weight as f32)
                });
            }
        }
        streams
            .iter_mut()
            .filter(|stream| stream.encoder.chunk.len() > 1 << 20)
            .try_for_each(|stream| control.check().and(stream.flush(&folder)))
    })?;
    streams.iter_mut().try_for_each(|stream| stream.flush(&folder))?;
    folder.commit()
}
