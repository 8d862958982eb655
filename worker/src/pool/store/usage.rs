//! Usage by day, key, account and model.

use tidegate_core::base::error::ApiError;
use tidegate_core::settings::prices::TABLE_DATE;
use tidegate_core::telemetry::spending::{GroupBy, MAX_ROWS, PROBES, Query, Report, Row, UsageKey, UsageTotals};
use worker::SqlStorageValue;

use super::{Single, Store, decode, encode};

/// The fields of the totals, in the table's order.
const COUNTS: [&str; 10] = [
    "requests",
    "partial_requests",
    "unpriced_requests",
    "input_tokens",
    "output_tokens",
    "cache_read_input_tokens",
    "cache_write_5m_tokens",
    "cache_write_1h_tokens",
    "web_search_requests",
    "cost_nano_usd",
];

impl Store {
    pub(crate) fn add_usage(&self, usage_key: &UsageKey, totals: &UsageTotals) -> Result<(), ApiError> {
        let headings =
            ["day", "key_id", "account_id", "model", "batch"].map(|name| format!("?1 ->> '{name}'")).join(", ");
        let counts = COUNTS.map(|name| format!("?2 ->> '{name}'")).join(", ");
        let sums = COUNTS.map(|name| format!("{name} = {name} + excluded.{name}")).join(", ");
        self.run(
            &format!("INSERT INTO usage VALUES ({headings}, {counts}) ON CONFLICT DO UPDATE SET {sums}"),
            [encode(usage_key)?, encode(totals)?],
        )
    }

    pub(crate) fn usage(&self, query: &Query) -> Result<Report, ApiError> {
        let total = self.usage_rows(query, &[], None)?.pop().unwrap_or_default();
        let mut rows =
            if query.group_by.is_empty() { Vec::new() } else { self.usage_rows(query, &query.group_by, None)? };
        let truncated = rows.len() > MAX_ROWS;
        rows.truncate(MAX_ROWS);
        Ok(Report { total, rows, truncated, prices_dated: TABLE_DATE.into() })
    }

    /// What the keys have used from this day on, which leaves out the probes.
    pub(crate) fn agents_total(&self, day: String) -> Result<Row, ApiError> {
        let query = Query { from: Some(day), ..Query::default() };
        Ok(self.usage_rows(&query, &[], Some(PROBES.into()))?.pop().unwrap_or_default())
    }

    /// Rows travel as JSON text, since a sum may be beyond what a JavaScript number holds.
    fn usage_rows(&self, query: &Query, groups: &[GroupBy], without_key: Option<String>) -> Result<Vec<Row>, ApiError> {
        let columns = |group: &GroupBy| match group {
            GroupBy::Day => ("day", "day DESC", "'day', day"),
            GroupBy::Key => ("key_id", "key_id", "'key_id', key_id, 'key_name', name"),
            GroupBy::Account => ("account_id", "account_id", "'account_id', account_id"),
            GroupBy::Model => ("model", "model", "'model', model"),
            GroupBy::Batch => ("batch", "batch", "'batch', json(iif(batch, 'true', 'false'))"),
        };
        let (by, order, shown): (Vec<_>, Vec<_>, Vec<_>) = groups.iter().map(columns).collect();
        let sums = COUNTS.map(|name| format!("'{name}', coalesce(sum({name}), 0)")).join(", ");
        let fields = [shown, vec![&sums]].concat().join(", ");
        let grouping = if groups.is_empty() {
            String::new()
        } else {
            format!("GROUP BY {} ORDER BY {}", by.join(", "), order.join(", "))
        };
        let sql = format!(
            "SELECT json_object({fields}) AS value FROM usage LEFT JOIN keys ON id = key_id
             WHERE day BETWEEN coalesce(?1, '') AND coalesce(?2, '9') AND (?3 IS NULL OR ?3 IN (key_id, name))
             AND (?4 IS NULL OR ?4 = account_id) AND (?5 IS NULL OR ?5 = model) AND key_id IS NOT ?6
             {grouping} LIMIT {}",
            MAX_ROWS + 1
        );
        let values = [&query.from, &query.to, &query.key, &query.account, &query.model, &without_key]
            .map(|text| SqlStorageValue::from(text.clone()));
        self.query::<Single<String>>(&sql, values)?
            .iter()
            .map(|row| decode("usage", &row.value).map(Row::completed))
            .collect()
    }
}
