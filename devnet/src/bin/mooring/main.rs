//! The `mooring` command: a devnet for people.

mod amount;
mod args;
mod contract;
mod demo;
mod doctor;
mod live;
mod modules;
mod new;
mod report;

use anyhow::Result;
use args::{Args, Command, Tool};
use clap::{CommandFactory, Parser};
use report::Report;
use serde_json::json;
use std::{io, process::ExitCode};

fn main() -> ExitCode {
    let args = Args::parse();
    let json = args.json;
    let report = run(args).unwrap_or_else(|error| Report::failure(&error));
    report.print(json);
    if report.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

fn run(args: Args) -> Result<Report> {
    let name = &args.devnet;
    match args.command {
        Command::Demo { story } => demo::play(story, args.json),
        Command::Up(options) => live::up(name, &options, args.json),
        Command::Live(request) => live::ask(name, request),
        Command::Identity { name } => {
            let principal = mooring_devnet::identity(&name).to_text();
            Ok(Report::new(&principal, json!({ "name": name, "principal": principal })))
        }
        Command::Doctor => Ok(doctor::examine(name)),
        Command::New(options) => new::write_project(&options),
        Command::Which { tool: Tool::Bitcoind } => Ok(Report::path(&mooring_toolchain::bitcoind()?)),
        Command::Build { canister } => Ok(Report::path(&modules::find(&canister)?)),
        Command::Completions { shell } => {
            let mut script = vec![];
            clap_complete::generate(shell, &mut Args::command(), "mooring", &mut script);
            let script = io::read_to_string(&script[..])?;
            Ok(Report::new(&script, json!({ "script": script })))
        }
    }
}
