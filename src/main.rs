//! The `dashsplice` command.

/// Each request and each decision makes many small allocations, which the system's is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    dashsplice::run()
}
