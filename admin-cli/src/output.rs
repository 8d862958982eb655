//! Tables for people, JSON for scripts.

use std::io::{self, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde::Serialize;
use tidegate_core::admin::{AccountView, Status};

use crate::args::Global;

impl Global {
    pub fn show(&self, value: &impl Serialize, for_people: &str) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(value)? } else { printable(for_people) };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// Agents choose model names and models write replies; neither may drive the operator's terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{fffd}")
}

pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    Table::new().load_preset(presets::NOTHING).set_header(header).add_rows(rows).trim_fmt()
}

pub fn accounts(accounts: &[AccountView]) -> String {
    if accounts.is_empty() {
        return "No accounts yet. Add one with `tidegate accounts add`.".into();
    }
    let rows = accounts.iter().map(|account| {
        let status = match account.status {
            Status::Available => "available",
            Status::CoolingDown => "cooling_down",
            Status::Disabled => "disabled",
        };
        [
            account.settings.id.clone(),
            account.settings.provider.name().into(),
            account.settings.priority.to_string(),
            account.settings.weight.to_string(),
            status.into(),
            account.cooldown_remaining_secs.map(duration).unwrap_or_default(),
            account
                .last_error
                .iter()
                .cloned()
                .chain(account.skipped_models.keys().map(|model| format!("not offered {model}")))
                .collect::<Vec<_>>()
                .join("; "),
        ]
    });
    table(["ID", "PROVIDER", "PRIORITY", "WEIGHT", "STATUS", "BACK IN", "WHY"], rows)
}

pub fn duration(secs: u64) -> String {
    match secs {
        0..60 => format!("{secs}s"),
        60..3600 => format!("{}m {}s", secs / 60, secs % 60),
        3600..86_400 => format!("{}h {}m", secs / 3600, secs % 3600 / 60),
        _ => format!("{}d {}h", secs / 86_400, secs % 86_400 / 3600),
    }
}
