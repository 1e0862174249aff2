//! `dashsplice check`.

use crate::Error;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args) -> Result<std::process::ExitCode, Error> {
    Err(Error::new("check is not built yet"))
}
