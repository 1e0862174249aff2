//! `dashsplice demo`.

use crate::Error;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args) -> Result<(), Error> {
    Err(Error::new("demo is not built yet"))
}
