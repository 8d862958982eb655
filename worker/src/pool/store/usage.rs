//! Usage by day, key, account, model, group and subject.

use tidegate_core::access::principal::Principal;
use tidegate_core::base::error::ApiError;
use tidegate_core::settings::prices::TABLE_DATE;
use tidegate_core::telemetry::spending::{
    Attribute, GroupBy, MAX_ROWS, MAX_SUBJECTS, OTHER_SUBJECTS, PROBES, Query, Report, Row, UsageKey, UsageTotals,
};
use worker::SqlStorageValue;

use super::{Store, encode};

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
            &format!(
                "INSERT INTO usage VALUES ({headings}, {counts}, coalesce(?1 ->> 'group', ''), ?3, ?1 ->> 'parent_id',
                 ?1 ->> 'task_name') ON CONFLICT DO UPDATE SET {sums}"
            ),
            [encode(usage_key)?, encode(totals)?, self.recorded_subject(usage_key)?.into()],
        )?;
        if let Some((from, total)) = &mut self.caches.borrow_mut().agents_total
            && usage_key.day >= *from
            && usage_key.key_id != PROBES
        {
            total.add(totals);
        }
        Ok(())
    }

    /// A workload may be able to choose its subject, so each rule has only so many a day.
    fn recorded_subject<'a>(&self, UsageKey { day, key_id, subject, .. }: &'a UsageKey) -> Result<&'a str, ApiError> {
        let (Some(subject), Principal::Rule(_)) = (subject, Principal::of(key_id)) else {
            return Ok(subject.as_deref().unwrap_or_default());
        };
        let rule_today = "FROM usage WHERE day = ? AND key_id = ?";
        let values = [day, key_id, subject].map(|text| text.as_str().into());
        if self.single::<u8>(&format!("SELECT 1 AS value {rule_today} AND subject = ? LIMIT 1"), values)?.is_some() {
            return Ok(subject);
        }
        let (name, counts) = ((day.clone(), key_id.clone()), &mut self.caches.borrow_mut().subject_counts);
        counts.retain(|(counted_day, _), _| counted_day >= day);
        let count = match counts.get(&name) {
            Some(count) => *count,
            None => {
                let sql = format!("SELECT count(DISTINCT subject) AS value {rule_today}");
                self.single(&sql, [day, key_id].map(|text| text.as_str().into()))?.unwrap_or(0)
            }
        };
        counts.insert(name, count + 1);
        Ok(if count < MAX_SUBJECTS { subject } else { OTHER_SUBJECTS })
    }

    pub(crate) fn usage(&self, query: &Query) -> Result<Report, ApiError> {
        let total = self.usage_rows(query, &[], None)?.pop().unwrap_or_default();
        let groupings: Vec<_> =
            query.group_by.iter().map(by_column).chain(query.attributes.iter().filter_map(by_attribute)).collect();
        let mut rows = if groupings.is_empty() { Vec::new() } else { self.usage_rows(query, &groupings, None)? };
        let truncated = rows.len() > MAX_ROWS;
        rows.truncate(MAX_ROWS);
        Ok(Report { total, rows, truncated, prices_dated: TABLE_DATE.into() })
    }

    /// What the keys have used from this day on, which leaves out the probes. The dashboard asks every few seconds, and
    /// a day can have a row for each of very many task keys, so the sum is kept.
    pub(crate) fn agents_total(&self, day: String) -> Result<Row, ApiError> {
        let known = self.caches.borrow_mut().agents_total.take().filter(|(from, _)| *from == day);
        let tally = match known {
            Some((_, total)) => total,
            None => {
                let query = Query { from: Some(day.clone()), ..Query::default() };
                self.usage_rows(&query, &[], Some(PROBES.into()))?.pop().unwrap_or_default().tally
            }
        };
        self.caches.borrow_mut().agents_total = Some((day, tally));
        Ok(Row { tally, ..Row::default() }.completed())
    }

    /// Rows travel as JSON text, since a sum may be beyond what a JavaScript number holds.
    fn usage_rows(
        &self,
        query: &Query,
        groups: &[Grouping],
        without_key: Option<String>,
    ) -> Result<Vec<Row>, ApiError> {
        let (by, order, shown): (Vec<_>, Vec<_>, Vec<_>) = groups.iter().copied().collect();
        let sums = COUNTS.map(|name| format!("'{name}', coalesce(sum({name}), 0)")).join(", ");
        let fields = [shown, vec![&sums]].concat().join(", ");
        let grouping = if groups.is_empty() {
            String::new()
        } else {
            format!("GROUP BY {} ORDER BY {}", by.join(", "), order.join(", "))
        };
        let sql = format!(
            "SELECT json_object({fields}) AS value FROM usage
             WHERE day BETWEEN coalesce(?1, '') AND coalesce(?2, '9')
             AND (?3 IS NULL OR ?3 = task_name OR key_id IN ({NAMED}) OR parent_id IN ({NAMED}))
             AND (?4 IS NULL OR ?4 = account_id) AND (?5 IS NULL OR ?5 = model) AND key_id IS NOT ?6
             AND (?7 IS NULL OR ?7 = group_id) AND (?8 IS NULL OR ?8 = subject)
             {grouping} LIMIT {}",
            MAX_ROWS + 1
        );
        let Query { from, to, key, account, model, group, subject, .. } = query;
        let values = [from, to, key, account, model, &without_key, group, subject];
        let rows = self.decoded::<Row>("usage", &sql, values.map(|text| SqlStorageValue::from(text.clone())))?;
        Ok(rows.into_iter().map(Row::completed).collect())
    }
}

/// What to group by, what to order by, and the members of a row.
type Grouping = (&'static str, &'static str, &'static str);

/// The ids that the query's `key` can mean.
const NAMED: &str = "SELECT ?3 UNION ALL SELECT 'trust:' || ?3 UNION ALL SELECT id FROM keys WHERE name = ?3";

fn by_column(column: &GroupBy) -> Grouping {
    const KEY: &str = "'key_id', key_id, 'parent_id', parent_id,
        'key_name', coalesce(task_name, (SELECT name FROM keys WHERE id = key_id))";
    match column {
        GroupBy::Day => ("day", "day DESC", "'day', day"),
        GroupBy::Key => ("key_id", "key_id", KEY),
        GroupBy::Account => ("account_id", "account_id", "'account_id', account_id"),
        GroupBy::Model => ("model", "model", "'model', model"),
        GroupBy::Batch => ("batch", "batch", "'batch', json(iif(batch, 'true', 'false'))"),
    }
}

fn by_attribute(attribute: &Attribute) -> Option<Grouping> {
    match attribute {
        Attribute::Group => Some(("group_id", "group_id", "'group', nullif(group_id, '')")),
        Attribute::Subject => Some(("subject", "subject", "'subject', nullif(subject, '')")),
        _ => None,
    }
}
