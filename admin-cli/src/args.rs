//! The command line. No argument takes a secret: arguments show in process lists and shell history.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

/// Run a Tidegate gateway: its accounts, keys and settings.
#[derive(Parser)]
#[command(name = "tidegate", version, after_help = crate::exit::HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The saved gateway to use. TIDEGATE_URL and TIDEGATE_ADMIN_TOKEN come first
    #[arg(long, global = true, default_value = "default")]
    pub profile: String,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Trace calls on stderr, without secrets
    #[arg(long, global = true)]
    pub debug: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Check a gateway's admin token and save it as a profile
    Login(Login),
    /// Forget a profile and its token
    Logout,
    /// Show the gateway in use, and check the token
    Whoami {
        /// Do not call the gateway
        #[arg(long)]
        offline: bool,
    },
    /// Manage upstream accounts
    #[command(subcommand)]
    Accounts(Accounts),
    /// Manage the gateway keys that agents hold
    #[command(subcommand)]
    Keys(Keys),
    /// Show or change settings
    #[command(subcommand)]
    Config(Config),
    /// Show each account's state, and why it is out
    Status,
    /// Stream one short, billed reply through the gateway
    TestCall(TestCall),
}

#[derive(Args)]
pub struct Login {
    /// The gateway's URL [default: TIDEGATE_URL]
    pub url: Option<String>,
    /// Read the admin token from this variable, not from a prompt or stdin
    #[arg(long, value_name = "VARIABLE")]
    pub token_env: Option<String>,
    /// Keep the token in the profile file even if there is a keychain
    #[arg(long)]
    pub no_keychain: bool,
}

#[derive(Subcommand)]
pub enum Accounts {
    /// Add an account. Its API key comes from a hidden prompt, stdin or --key-env
    Add(AddAccount),
    /// List the accounts
    List,
    /// Delete an account and its credential
    Remove { id: String },
    /// Put an account back in use, clearing its cooldowns
    Enable { id: String },
    /// Take an account out of use
    Disable { id: String },
}

#[derive(Args)]
pub struct AddAccount {
    /// A name for the account
    #[arg(default_value = "main")]
    pub id: String,
    /// Who issued the credential
    #[arg(long, default_value = "anthropic")]
    pub provider: String,
    /// Read the API key from this variable
    #[arg(long, value_name = "VARIABLE")]
    pub key_env: Option<String>,
    /// Another upstream: https, or http on loopback
    #[arg(long)]
    pub base_url: Option<String>,
    /// Lower goes first [default: 0]
    #[arg(long)]
    pub priority: Option<u64>,
    /// Share of round-robin traffic [default: 1]
    #[arg(long)]
    pub weight: Option<u64>,
    /// Accounts in one group rest together when one is throttled
    #[arg(long)]
    pub quota_group: Option<String>,
    /// The workspace, for a key that spans several
    #[arg(long)]
    pub workspace_id: Option<String>,
    /// Serve only this model; repeat for more
    #[arg(long = "model", value_name = "NAME[=UPSTREAM_NAME]")]
    pub models: Vec<String>,
}

#[derive(Subcommand)]
pub enum Keys {
    /// Make a key, and print the lines that an agent needs
    Create { name: String },
    /// List the keys
    List,
    /// Revoke a key, from its next request on
    Revoke { id: String },
}

#[derive(Subcommand)]
pub enum Config {
    /// Print the settings as TOML
    Show,
    /// Change one setting. Lists and maps are JSON; `null` restores the default
    Set { name: String, value: String },
    /// Change the settings named in a TOML file, all or none
    Apply { file: PathBuf },
}

#[derive(Args)]
pub struct TestCall {
    /// The model to call
    #[arg(long, default_value = "claude-haiku-4-5")]
    pub model: String,
    /// What to ask
    #[arg(long, default_value = "Say hello in five words.")]
    pub prompt: String,
    /// Use the gateway key in this variable, not a temporary one
    #[arg(long, value_name = "VARIABLE")]
    pub key_env: Option<String>,
}
