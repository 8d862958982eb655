//! `usage`.

use std::io;

use anyhow::Result;
use serde_json::json;
use tidegate::client::Client;
use tidegate_core::telemetry::spending::{Report, Row};

use crate::args::{Global, Usage};
use crate::output;

type Column = (&'static str, fn(&Row) -> Option<String>);

const HEADINGS: [Column; 6] = [
    ("day", |row| row.day.clone()),
    ("key_id", |row| row.key_id.clone()),
    ("key_name", |row| row.key_name.clone()),
    ("account_id", |row| row.account_id.clone()),
    ("model", |row| row.model.clone()),
    ("batch", |row| row.batch.map(|batch| batch.to_string())),
];

pub fn run(args: &Usage, client: &Client, global: &Global) -> Result<()> {
    let report = client.usage(&json!(args))?;
    if report.truncated {
        eprintln!("warning: only the newest {} rows are shown; narrow the dates or use --group-by", report.rows.len());
    }
    if args.csv { write_csv(&report) } else { global.show(&report, &table(&report)) }
}

fn table(report: &Report) -> String {
    if report.rows.is_empty() {
        return "No usage is recorded for this selection.".into();
    }
    let shown: Vec<&Column> = HEADINGS
        .iter()
        .filter(|(name, cell)| *name != "key_id" && report.rows.iter().any(|row| cell(row).is_some()))
        .collect();
    let counts = |row: &Row| {
        let (tally, tokens) = (row.tally, row.tally.tokens);
        let cost = match (row.cost_usd, tally.unpriced_requests) {
            (None, _) => "unpriced".into(),
            (Some(usd), 0) => output::dollars(usd),
            (Some(usd), unpriced) => format!("{} + {unpriced} unpriced", output::dollars(usd)),
        };
        let numbers = [
            tally.requests,
            tally.partial_requests,
            tokens.input_tokens,
            tokens.output_tokens,
            tokens.cache_read_input_tokens,
            tokens.cache_writes(),
        ];
        numbers.map(|number| number.to_string()).into_iter().chain([cost])
    };
    let names = shown.iter().map(|(name, _)| name.split('_').next().unwrap_or(name).to_uppercase());
    let header =
        names.chain(["CALLS", "PARTIAL", "INPUT", "OUTPUT", "CACHE READ", "CACHE WRITE", "COST"].map(String::from));
    let rows = report
        .rows
        .iter()
        .map(|row| shown.iter().map(|(_, cell)| cell(row).unwrap_or_default()).chain(counts(row)).collect());
    let total = (0..shown.len())
        .map(|column| if column == 0 { "total".into() } else { String::new() })
        .chain(counts(&report.total));
    output::table(header.collect::<Vec<_>>(), rows.chain([total.collect::<Vec<_>>()]))
}

/// Every column, whatever the grouping. An unpriced row's cost is empty.
fn write_csv(report: &Report) -> Result<()> {
    let counts = |Row { tally, .. }: &Row| {
        [
            ("requests", tally.requests),
            ("partial_requests", tally.partial_requests),
            ("unpriced_requests", tally.unpriced_requests),
            ("input_tokens", tally.tokens.input_tokens),
            ("output_tokens", tally.tokens.output_tokens),
            ("cache_read_input_tokens", tally.tokens.cache_read_input_tokens),
            ("cache_write_5m_tokens", tally.tokens.cache_write_5m_tokens),
            ("cache_write_1h_tokens", tally.tokens.cache_write_1h_tokens),
            ("web_search_requests", tally.tokens.web_search_requests),
        ]
    };
    let mut csv = csv::Writer::from_writer(io::stdout());
    csv.write_record(
        HEADINGS
            .map(|(name, _)| name)
            .into_iter()
            .chain(counts(&report.total).map(|(name, _)| name))
            .chain(["cost_usd"]),
    )?;
    for row in &report.rows {
        let headings = HEADINGS.map(|(_, cell)| inert(&cell(row).unwrap_or_default()));
        let numbers = counts(row).map(|(_, count)| count.to_string());
        csv.write_record(headings.into_iter().chain(numbers).chain([row.exact_cost().unwrap_or_default()]))?;
    }
    Ok(csv.flush()?)
}

/// A spreadsheet would run a name that starts like a formula.
fn inert(text: &str) -> String {
    let mark = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{mark}{}", output::printable(text))
}
