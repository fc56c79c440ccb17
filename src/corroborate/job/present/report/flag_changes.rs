//! The page's list of the agents that an update has flagged or cleared.

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;

use super::{sentence, short};
use crate::dataflow::update::{AgentFlag, count_flag_changes};
use crate::job::present::findings;
use crate::job::present::lowest::lowest;
use crate::output::Page;

/// The limit on the rows for either kind of change.
const MAX_ROWS: usize = 50;

pub fn add(mesh: &mut Mesh, page: &mut Page, changes: &[AgentFlag]) -> Result<()> {
    let counts = count_flag_changes(mesh, changes)?;
    page.heading("Flags that have changed").paragraph(&sentence(&findings::flag_changes(counts)));
    if counts == [0, 0] {
        return Ok(());
    }
    let row = |index: usize| {
        let flag = &changes[index];
        vec![short(&flag.agent), flag.change().into(), short(&flag.bloc), format!("{:.1}", flag.evidence)]
    };
    let mut rows = Vec::new();
    for is_flagged in [true, false] {
        let alike = changes.iter().enumerate().filter(|(_, flag)| flag.is_flagged == is_flagged);
        let strongest_first = alike.map(|(index, flag)| (u64::from(!flag.evidence.to_bits()), index));
        rows.extend(lowest(mesh, MAX_ROWS, strongest_first, row)?);
    }
    page.markup("<div class=tall>").table(&["agent", "change", "bloc", "evidence"], rows).markup("</div>");
    if counts.iter().any(|&count| count > MAX_ROWS as u64) {
        page.paragraph(&format!("At most {MAX_ROWS} of each kind are shown. The table flag_changes has them all."));
    }
    Ok(())
}
