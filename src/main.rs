//! The `dashsplice` command.

fn main() -> std::process::ExitCode {
    dashsplice::run()
}
