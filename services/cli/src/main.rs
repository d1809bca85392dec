//! The `cuttle` program: every daemon, a cluster on one machine, and the commands that manage one.
//!
//! This crate only reads arguments and shows results. A failure is one line on stderr, and exit status 1,
//! or 2 if the arguments were at fault.

mod bench;
mod bucket;
mod certificate;
mod context;
mod daemon;
mod daemon_auth;
mod daemon_node;
mod dev;
mod doctor;
mod drive;
mod duration;
mod fs;
mod gateway;
mod iscsi;
mod mds;
mod mon;
mod object;
mod osd;
mod output;
mod pool;
mod settings;
mod snapshot;
mod status;
mod top;
mod transfer;
mod trash;
mod user;
mod view;
mod volume;
mod volume_device;
mod volume_limit;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::context::Context;

/// Distributed storage for Kubernetes
#[derive(Parser)]
#[command(name = "cuttle", version, after_help = example!(
    "cuttle dev                              # a cluster on this machine; then, in another terminal:",
    "cuttle volume create disk --size 10Gi",
    "cuttle status",
))]
struct Cuttle {
    #[command(flatten)]
    context: Context,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Dev(dev::Dev),
    Status(status::Status),
    Df(status::Df),
    Top(top::Top),
    Doctor(doctor::Doctor),
    #[command(subcommand)]
    Volume(volume::Command),
    #[command(subcommand)]
    Fs(fs::Command),
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    #[command(subcommand)]
    Trash(trash::Command),
    #[command(subcommand)]
    Object(object::Command),
    #[command(subcommand)]
    Iscsi(iscsi::Command),
    #[command(subcommand)]
    User(user::Command),
    Drive(drive::Drive),
    #[command(subcommand)]
    Bucket(bucket::Command),
    #[command(subcommand)]
    Pool(pool::Command),
    #[command(subcommand)]
    Osd(osd::Command),
    #[command(subcommand)]
    Mon(mon::Command),
    #[command(subcommand)]
    Mds(mds::Command),
    #[command(subcommand)]
    Settings(settings::Command),
    #[command(subcommand)]
    Maintenance(settings::Maintenance),
    #[command(subcommand)]
    Certificate(certificate::Command),
    #[command(subcommand)]
    Bench(bench::Command),
    Daemon(Box<daemon::Daemon>),
    /// Print a script that completes commands in a shell
    #[command(after_help = example!("source <(cuttle completions bash)"))]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// The end of a command's `--help`.
macro_rules! example {
    ($($line:literal),+ $(,)?) => { concat!("Example:" $(, "\n  ", $line)+) };
}
use example;

fn main() -> ExitCode {
    let Cuttle { context, command } = match Cuttle::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return usage(&error),
    };
    match command.run(&context) {
        Err(error) if !error.is::<output::Closed>() => {
            output::note(format_args!("error: {}", output::error_line(&error)));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

impl Command {
    fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Dev(command) => command.run(context),
            Self::Status(command) => command.run(context),
            Self::Df(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Top(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Doctor(command) => command.run(context),
            Self::Volume(command) => command.run(context),
            Self::Fs(command) => command.run(context),
            Self::Snapshot(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Trash(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Object(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Iscsi(command) => context.with_client(async |client| command.run(context, client).await),
            Self::User(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Bucket(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Pool(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Osd(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Drive(command) => command.run(context),
            Self::Mon(command) => command.run(context),
            Self::Mds(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Settings(command) => context.with_client(async |client| command.run(context, client).await),
            Self::Maintenance(command) => {
                context.with_client(async |client| command.run(context, client).await)
            }
            Self::Certificate(command) => command.run(context),
            Self::Bench(command) => command.run(context),
            Self::Daemon(command) => command.run(context),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cuttle::command(), "cuttle", &mut script);
                output::write(&String::from_utf8_lossy(&script))
            }
        }
    }
}

/// Shows help as clap writes it, and folds its errors into one line.
fn usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        let _ = error.print(); // A closed pipe is no reason to fail.
    } else {
        let text = error.to_string();
        let is_message =
            |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more information");
        let parts = text.split("\n\n").take_while(is_message);
        let parts: Vec<_> = parts.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        output::note(format_args!(
            "{}; see `{} --help`",
            parts.join("; ").replace("; tip: ", "; "),
            invoked()
        ));
    }
    ExitCode::from(error.exit_code() as u8)
}

/// The command that the arguments name, as far as they name one.
fn invoked() -> String {
    let root = Cuttle::command();
    let (mut command, mut path) = (&root, root.get_name().to_owned());
    for argument in std::env::args_os().skip(1) {
        if let Some(subcommand) = command.find_subcommand(argument) {
            (command, path) = (subcommand, format!("{path} {}", subcommand.get_name()));
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command, path: &str) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(command.get_about().is_some(), "`{path}` does not say what it does");
        assert!(help.contains(path), "`{path}` has no example");
        for (_, line) in help.lines().filter_map(|line| line.split_once("cuttle ")) {
            let words = line.split(['#', '|', '>', ')']).next().unwrap().split_whitespace();
            if let Err(error) = Cuttle::try_parse_from(["cuttle"].into_iter().chain(words)) {
                panic!("the example `cuttle {line}` is wrong: {error}");
            }
        }
        for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
            check_examples(subcommand, &format!("{path} {}", subcommand.get_name()));
        }
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        Cuttle::command().debug_assert();
        check_examples(&Cuttle::command(), "cuttle");
    }
}
