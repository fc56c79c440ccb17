//! The command line. It parses the flags, runs the command, prints any error and returns the exit code.
//!
//! The doc comments of the structs that derive from clap are the text of `--help`.

mod address_space;
mod config;
mod explain;
mod flags;
mod infer;
mod launch;
mod placement;
mod study;
mod update;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
use corroborate_core::error::{Error, Result, panic_text};
use corroborate_mesh::Workers;
use corroborate_mesh::cluster::Control;
use corroborate_mesh::cluster::parent_pipe::ParentPipe;

use crate::output::Log;

/// Works out what is true from many unreliable reports, using the social graph between the reporters.
#[derive(Parser)]
#[command(name = "corroborate", version, max_term_width = 110)]
#[command(
    after_help = "Exit codes: 0 done; 2 bad flags, settings or input; 75 stopped by a signal or a lost peer; 1 anything else."
)]
struct Arguments {
    #[arg(long, hide = true)]
    tethered: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Infer the true label of each event
    Infer(Box<infer::Infer>),
    /// Read the inputs and say what a run would make of them, without inferring
    Check(Box<infer::Infer>),
    /// Add and remove reports and links in a saved model
    Update(Box<update::Update>),
    /// Show why an event of a saved model has its label, or why an agent or a bloc is flagged
    Explain(explain::Explain),
    /// Run a command on several hosts over ssh
    Launch(launch::Launch),
    /// Score every method on your data
    Compare(Box<study::Compare>),
    /// Write a synthetic data set
    Simulate(study::Simulate),
    /// Run the experiments of the VISIT paper, and draw their figures
    Reproduce(Box<study::Reproduce>),
}

/// The state that every command is given.
#[derive(Default)]
struct Context {
    /// The executable that further processes are started with, if it is not this process's own.
    program: Option<PathBuf>,
    /// The command line, starting with the name of the program.
    args: Vec<OsString>,
    control: Arc<Control>,
    /// The connection to the parent, if this process was started by `--processes` or by `launch`.
    parent_pipe: Option<ParentPipe>,
    log: Arc<Log>,
}

impl Context {
    /// Returns the executable that further processes are started with.
    fn program(&self) -> Result<PathBuf> {
        let found = self.program.clone().map_or_else(std::env::current_exe, Ok);
        found.map_err(|cause| Error::system("find this program", cause))
    }

    /// Returns whether this process shares its standard error with its parent, which then shows all messages.
    fn is_silent(&self) -> bool {
        self.parent_pipe.as_ref().is_some_and(|parent_pipe| parent_pipe.is_local)
    }

    fn open_log(&mut self, quiet: bool) -> Arc<Log> {
        if !self.is_silent() {
            self.log = Arc::new(Log::new(quiet));
        }
        Arc::clone(&self.log)
    }

    /// Returns workers that are threads of this process alone.
    fn local_workers(&self, threads: usize) -> Workers {
        Workers { control: Arc::clone(&self.control), ..Workers::local(threads) }
    }
}

/// Prints help or a mistake in the flags, and returns the exit code for it.
fn show_usage(usage: &clap::Error) -> u8 {
    usage.print().map_or(2, |()| usage.exit_code() as u8)
}

fn dispatch(arguments: Arguments, context: &mut Context) -> Result<u8> {
    context.control = Control::with_signals()?;
    context.parent_pipe = arguments.tethered.then(ParentPipe::accept).transpose()?;
    context.parent_pipe.iter().try_for_each(|parent_pipe| parent_pipe.watch(&context.control))?;
    match arguments.command {
        Command::Infer(flags) => flags.infer(context),
        Command::Check(flags) => flags.check(context),
        Command::Update(flags) => flags.run(context),
        Command::Explain(flags) => flags.run(context),
        Command::Compare(flags) => flags.run(context),
        Command::Simulate(flags) => flags.run(context),
        Command::Reproduce(flags) => flags.run(context),
        Command::Launch(flags) => return flags.run(context),
    }
    .map(|()| 0)
}

/// Runs the command line `args`, which starts with the name of the program.
pub fn run(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args: Vec<OsString> = args.into_iter().collect();
    address_space::restart_with_small_reserves(&args);
    run_as(None, args).into()
}

/// Runs a command line inside an interpreter, such as Python. Further processes are started with `program`, because
/// this process's own executable is the interpreter.
pub fn run_as(program: Option<PathBuf>, args: Vec<OsString>) -> u8 {
    // Panics are caught and reported as errors. Their location in the source is shown only on request.
    if std::env::var_os("CORROBORATE_DEBUG").is_none_or(|value| value.is_empty()) {
        std::panic::set_hook(Box::new(|_| {}));
    }
    address_space::exit_when_out_of_memory();
    let mut context = Context { program, args, ..Context::default() };
    let outcome =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| match config::parse(context.args.clone())? {
            Ok(arguments) => dispatch(arguments, &mut context),
            Err(usage) => Ok(show_usage(&usage)),
        }));
    context.log.close();
    corroborate_storage::undo_all();
    outcome.unwrap_or_else(|panic| Err(Error::internal(panic_text(&*panic)))).unwrap_or_else(|error| {
        context.parent_pipe.iter().for_each(|parent_pipe| parent_pipe.report(&error));
        if !context.is_silent() {
            context.log.line(format_args!("error: {error}"));
        }
        error.exit_code()
    })
}
