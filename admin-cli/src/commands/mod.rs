//! One module for each group of commands.

mod accounts;
mod config;
mod enrol;
mod keys;
mod sign_in;
mod test_call;

use std::process::ExitCode;

use anyhow::Result;

use crate::args::{Command, Global};

pub fn run(command: Command, global: &Global) -> Result<ExitCode> {
    let client = || sign_in::connect(global).map(|(client, _)| client);
    match command {
        Command::Login(login) => sign_in::login(login, global)?,
        Command::Logout => sign_in::logout(global)?,
        Command::Whoami { offline } => sign_in::whoami(offline, global)?,
        Command::Accounts(command) => accounts::run(*command, &client()?, global)?,
        Command::Federation { issuer, rotate } => enrol::identity(issuer.as_deref(), rotate, &client()?, global)?,
        Command::Keys(command) => keys::run(command, &client()?, global)?,
        Command::Config(command) => config::run(command, &client()?, global)?,
        Command::Status => return accounts::status(&client()?, global),
        Command::TestCall(call) => test_call::run(&call, &client()?, global)?,
    }
    Ok(ExitCode::SUCCESS)
}
