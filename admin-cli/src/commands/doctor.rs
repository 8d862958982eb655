//! `doctor`: checks each link from this machine to each account, and says how to mend what fails.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};
use tidegate::client::{Client, Error};
use tidegate_core::routing::status::{AccountView, SWITCHED_OFF, Status};
use tidegate_core::wire::verdict::Verdict;

use crate::args::Global;
use crate::output;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Grade {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: String,
    result: Grade,
    detail: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    remedy: String,
}

fn finding(check: &str, result: Grade, detail: impl ToString, remedy: &str) -> Finding {
    Finding { check: check.into(), result, detail: detail.to_string(), remedy: remedy.into() }
}

pub fn run(client: Result<Client>, model: &str, global: &Global) -> Result<ExitCode> {
    let mut findings = Vec::new();
    let blocker = match client {
        Ok(client) => examine(&client, model, &mut findings).err(),
        Err(error) => Some(finding("profile", Grade::Failed, format!("{error:#}"), "run `tidegate login URL`")),
    };
    findings.extend(blocker);
    let lines = findings.iter().map(|Finding { check, result, detail, remedy }| {
        let word = match result {
            Grade::Ok => "ok  ",
            Grade::Warning => "warn",
            Grade::Failed => "FAIL",
        };
        format!("{word}  {check}: {detail}{}{remedy}", if remedy.is_empty() { "" } else { "\n      To mend it: " })
    });
    let passed = findings.iter().all(|finding| finding.result != Grade::Failed);
    global.show(&json!({"passed": passed, "checks": findings}), &lines.collect::<Vec<_>>().join("\n"))?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The error is a failure that leaves nothing further to check.
fn examine(client: &Client, model: &str, findings: &mut Vec<Finding>) -> Result<(), Finding> {
    let unreachable = |error: Error| {
        let remedy =
            "check that the gateway runs, and the URL and any proxy variables; `tidegate login URL` changes the URL";
        finding("url", Grade::Failed, format!("{}: {:#}", client.url(), anyhow::Error::from(error)), remedy)
    };
    let health = client.health().map_err(unreachable)?;
    findings.push(finding("url", Grade::Ok, client.url(), ""));

    if let Err(error @ Error::Refused { status: 401 | 403, .. }) = client.config() {
        return Err(finding(
            "token",
            Grade::Failed,
            error,
            "run `tidegate login` with the value of the gateway's TIDEGATE_ADMIN_TOKEN",
        ));
    }
    findings.push(finding("token", Grade::Ok, "accepted", ""));
    findings.push(match health.get("version").and_then(Value::as_str).unwrap_or("unknown") {
        VERSION => finding("version", Grade::Ok, VERSION, ""),
        other => finding(
            "version",
            Grade::Warning,
            format!("the gateway is {other} and this CLI {VERSION}"),
            "upgrade the older one",
        ),
    });
    findings.push(vault(&health)?);

    if health.get("mode").is_some_and(|mode| mode == "passthrough") {
        findings.push(finding("accounts", Grade::Ok, "passthrough mode uses none", ""));
        return Ok(());
    }
    let accounts = client.pool().map_err(unreachable)?.accounts;
    for view in &accounts {
        findings.push(account(client, view, model));
        let remedy = "settle it with the vendor; it then returns by itself, or at once with `tidegate accounts enable`";
        let check = format!("exclusion on {}", view.settings.id);
        findings.extend(output::exclusions(view).map(|detail| finding(&check, Grade::Warning, detail, remedy)));
    }
    if accounts.iter().all(|view| view.status == Status::Disabled) {
        return Err(finding(
            "accounts",
            Grade::Failed,
            "none is in use",
            "run `tidegate accounts add`, or mend one above",
        ));
    }
    Ok(())
}

fn vault(health: &Value) -> Result<Finding, Finding> {
    if let Some(error) = health.get("error").and_then(Value::as_str) {
        let remedy =
            "set TIDEGATE_MASTER_KEY to the key that sealed the data, or give that one as TIDEGATE_PREVIOUS_MASTER_KEY";
        return Err(finding(
            "vault",
            Grade::Failed,
            error,
            if error.contains("MASTER_KEY") { remedy } else { "see the gateway's log" },
        ));
    }
    let fact = |name: &str| health.pointer(&format!("/vault/{name}")).cloned().unwrap_or_default();
    Ok(match (fact("awaiting_kv").as_u64().unwrap_or(0), fact("has_previous_key") == true) {
        (0, false) => finding("vault", Grade::Ok, "every record opens, and KV has every account", ""),
        (0, true) => finding(
            "vault",
            Grade::Warning,
            "every record is under the new master key",
            "remove TIDEGATE_PREVIOUS_MASTER_KEY",
        ),
        (count, _) => {
            let remedy = "wait a minute; if it lasts, look for `the KV vault` in the log and check the VAULT binding";
            finding("vault", Grade::Warning, format!("KV lacks the latest of {count} accounts"), remedy)
        }
    })
}

fn account(client: &Client, view: &AccountView, usual_model: &str) -> Finding {
    let id = &view.settings.id;
    let found = |result, detail: &str, remedy: &str| finding(&format!("account {id}"), result, detail, remedy);
    let replace = format!(
        "give it a working credential with --replace, or run `tidegate accounts enable {id}` once the cause is gone"
    );
    let why = &output::why_out(view);
    match view.status {
        Status::Disabled if why == SWITCHED_OFF => return found(Grade::Ok, why, ""),
        Status::Disabled => return found(Grade::Failed, why, &replace),
        Status::CoolingDown => {
            return found(
                Grade::Warning,
                why,
                &format!("wait, or run `tidegate accounts enable {id}` once the cause is gone"),
            );
        }
        Status::Available => {}
    }
    let listed = view
        .settings
        .models
        .as_ref()
        .filter(|models| !models.contains_key(usual_model))
        .and_then(|models| models.keys().next());
    let model = listed.map_or(usual_model, String::as_str);
    let untried = "its credential is untried; name another with --model, or run `tidegate test-call`";
    let check = client.check_account_in_full(id, model);
    let words = check.as_ref().ok().and_then(|check| check.message.clone()).unwrap_or_default();
    let is_denied = check.as_ref().is_ok_and(|check| check.status == 403);
    match check.map(|check| check.result) {
        Ok(Verdict::Served) => found(Grade::Ok, &format!("counts tokens for {model}"), ""),
        Ok(Verdict::Unauthenticated) => {
            found(Grade::Failed, "the upstream refuses the credential (HTTP 401)", &replace)
        }
        Ok(Verdict::CredentialRefused { reason }) => found(Grade::Failed, &reason, &replace),
        Ok(Verdict::OutOfCredit { reason, .. }) => {
            found(Grade::Failed, &reason, &format!("add credit, then run `tidegate accounts enable {id}`"))
        }
        Ok(Verdict::WrongLocation) => found(
            Grade::Failed,
            "the upstream does not serve the gateway's location",
            "set `placement` in wrangler.toml to a region that it serves",
        ),
        Ok(Verdict::Fault { reason }) => {
            found(Grade::Failed, &reason, "check its base_url, region or resource, and the vendor's status page")
        }
        Ok(Verdict::Throttled { .. }) => found(Grade::Warning, "rate limited just now", "wait"),
        Ok(Verdict::ModelNotOffered) | Err(Error::Refused { status: 404, .. }) => {
            found(Grade::Warning, &format!("cannot count tokens for {model}"), untried)
        }
        Ok(Verdict::Declined) if !is_denied => {
            found(Grade::Warning, &format!("cannot count tokens for {model}: {words}"), untried)
        }
        Ok(_) => {
            let remedy = "check the account's permissions with the vendor, and the `betas` and `headers` settings";
            found(Grade::Failed, &format!("the upstream refuses a plain request: {words}"), remedy)
        }
        Err(error) => found(Grade::Failed, &error.to_string(), "`tidegate status` shows why"),
    }
}
