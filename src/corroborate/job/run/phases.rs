//! Measures how long the phases of a run take, and how much processor time they use.

use std::time::{Instant, SystemTime};

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::cpu_time::CpuTime;

/// The time that was spent in one phase.
#[derive(Clone, Copy, Default)]
pub struct Phase {
    pub name: &'static str,
    pub seconds: f64,
    pub cpu: CpuTime,
}

/// The phases of a run so far, in the order in which they first ended.
pub struct Phases {
    pub started: SystemTime,
    last_end: (Instant, CpuTime),
    pub ended: Vec<Phase>,
}

impl Phases {
    pub fn start(mesh: &Mesh) -> Self {
        Self { started: SystemTime::now(), last_end: (Instant::now(), mesh.last_cpu_time()), ended: Vec::new() }
    }

    /// Adds the time since the previous call to a phase. A phase can occur several times. All workers must call it.
    pub fn end(&mut self, mesh: &mut Mesh, name: &'static str) -> Result<()> {
        let cpu = mesh.measure_cpu_time()?;
        let (started, cpu_at_start) = std::mem::replace(&mut self.last_end, (Instant::now(), cpu));
        let position = self.ended.iter().position(|phase| phase.name == name).unwrap_or(self.ended.len());
        if position == self.ended.len() {
            self.ended.push(Phase { name, ..Phase::default() });
        }
        self.ended[position].seconds += started.elapsed().as_secs_f64();
        self.ended[position].cpu.add_between(cpu_at_start, cpu);
        Ok(())
    }

    /// The sums over all phases, under the name `total`.
    pub fn total(&self) -> Phase {
        let mut total = Phase { name: "total", ..Phase::default() };
        for phase in &self.ended {
            total.seconds += phase.seconds;
            total.cpu.add_between(CpuTime::default(), phase.cpu);
        }
        total
    }
}
