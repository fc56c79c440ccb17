//! The `corroborate` command.

fn main() -> std::process::ExitCode {
    corroborate::run_command(std::env::args_os())
}
