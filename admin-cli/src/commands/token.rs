//! `token`: the exchange that the official SDKs make by themselves, for every other client.

use std::path::PathBuf;

use anyhow::Result;
use tidegate::client;
use tidegate_core::base::secret::Secret;

use super::agents_url;
use crate::args::Global;
use crate::args::access::IdentityToken;
use crate::exit::Failure;
use crate::input;

pub fn run(rule: Option<String>, source: &IdentityToken, global: &Global) -> Result<()> {
    let rule = (rule.or_else(|| input::variable("ANTHROPIC_FEDERATION_RULE_ID")))
        .ok_or_else(|| Failure::BadInput("name the trust rule, in --rule or ANTHROPIC_FEDERATION_RULE_ID".into()))?;
    let token = client::exchange(&agents_url(global)?, &rule, &identity_token(source)?)?;
    global.show(&token, token.access_token.expose())
}

/// From where the flags say, else from where the official SDKs look, else from a prompt or stdin.
pub(super) fn identity_token(IdentityToken { token_file, token_env }: &IdentityToken) -> Result<Secret> {
    const VARIABLE: &str = "ANTHROPIC_IDENTITY_TOKEN";
    let usual_file =
        || input::variable("ANTHROPIC_IDENTITY_TOKEN_FILE").filter(|_| token_env.is_none()).map(PathBuf::from);
    let token = match token_file.clone().or_else(usual_file) {
        Some(path) => Secret::pasted(&input::text_file(&path)?),
        None => input::secret("identity token", token_env.as_deref().or(input::variable(VARIABLE).map(|_| VARIABLE)))?,
    };
    // A log or a terminal may have wrapped it.
    Ok(Secret::new(token.expose().split_whitespace().collect::<String>()))
}
