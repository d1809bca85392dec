//! `cuttle bench`.

mod drive;
mod fs;
mod s3;

use clap::Subcommand;

use crate::context::block_on;
use crate::{Context, example};

/// Measure the cluster from this machine
#[derive(Subcommand)]
#[command(after_help = example!("cuttle bench fs"))]
pub enum Command {
    Fs(fs::Fs),
    Drive(drive::Drive),
    S3(s3::S3),
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Fs(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Drive(command) => context.with_client(async |client| command.run(context, client).await),
            Self::S3(command) => block_on(command.run(context)),
        }
    }
}
