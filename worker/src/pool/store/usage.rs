//! Usage by day, key, account, model, group and subject; and once more, where a call has them, by tag and conversation.

use tidegate_core::access::principal::Principal;
use tidegate_core::base::error::ApiError;
use tidegate_core::settings::prices::TABLE_DATE;
use tidegate_core::telemetry::spending::{
    Attribute, GroupBy, MAX_ROWS, MAX_SUBJECTS, OTHER_SUBJECTS, PROBES, Query, Report, Row, UsageKey, UsageTotals,
};
use worker::SqlStorageValue;

use super::{Store, encode, number};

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
        let row =
            format!("{headings}, {counts}, coalesce(?1 ->> 'group', ''), ?3, ?1 ->> 'parent_id', ?1 ->> 'task_name'");
        let values = [encode(usage_key)?, encode(totals)?, self.recorded_subject(usage_key)?.into()];
        self.run(&format!("INSERT INTO usage VALUES ({row}) ON CONFLICT DO UPDATE SET {sums}"), values.clone())?;
        if !usage_key.labels.is_empty() {
            let root_id = usage_key.parent_id.as_ref().unwrap_or(&usage_key.key_id).as_str();
            let sql = format!("INSERT INTO labelled_usage VALUES ({row}, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET {sums}");
            // A failure loses only the labels. Passing it on would have the usage counted again.
            let _already_logged = self
                .recorded_labels(&usage_key.day, root_id, &usage_key.labels)
                .and_then(|[tag, session]| self.run(&sql, [values, [root_id, tag, session].map(Into::into)].concat()));
        }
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
        let most = query.top.unwrap_or(MAX_ROWS);
        let truncated = rows.len() > most;
        rows.truncate(most);
        Ok(Report { total, rows, truncated, prices_dated: TABLE_DATE.into() })
    }

    pub(crate) fn key_ids_meant_by(&self, key: &str) -> Result<Vec<String>, ApiError> {
        self.column(NAMED, [key.into()])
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
            let is_anything = COUNTS.map(|name| format!("sum({name})")).join(" OR ");
            let order = query.top.map(|_| "sum(cost_nano_usd) DESC").into_iter().chain(order).collect::<Vec<_>>();
            format!("GROUP BY {} HAVING {is_anything} ORDER BY {}", by.join(", "), order.join(", "))
        };
        let Query { from, to, key, account, model, group, subject, session, tag, .. } = query;
        let source = match by.iter().any(|column| ["session", "tag"].contains(column)) {
            _ if session.is_some() || tag.is_some() => {
                "(SELECT * FROM labelled_usage WHERE session = coalesce(?9, session) AND tag = coalesce(?10, tag))"
                    .into()
            }
            true => with_and_without_labels(),
            false => "usage".into(),
        };
        let sql = format!(
            "SELECT json_object({fields}) AS value FROM {source}
             WHERE day BETWEEN coalesce(?2, '') AND coalesce(?3, '9')
             AND (?1 IS NULL OR ?1 = task_name OR key_id IN ({NAMED}) OR parent_id IN ({NAMED}))
             AND (?4 IS NULL OR ?4 = account_id) AND (?5 IS NULL OR ?5 = model) AND key_id IS NOT ?6
             AND (?7 IS NULL OR ?7 = group_id) AND (?8 IS NULL OR ?8 = subject)
             {grouping} LIMIT ?11"
        );
        let texts = [key, from, to, account, model, &without_key, group, subject, session, tag];
        let mut values = Vec::from(texts.map(|text| SqlStorageValue::from(text.clone())));
        values.push(number(query.top.unwrap_or(MAX_ROWS) as u64 + 1));
        let rows = self.decoded::<Row>("usage", &sql, values)?;
        Ok(rows.into_iter().map(Row::completed).collect())
    }
}

/// Usage with no label is what the labelled rows leave of the whole, so the parts always add up to it.
fn with_and_without_labels() -> String {
    let headings = "day, key_id, account_id, model, batch, group_id, subject, parent_id, task_name";
    let (counts, negated) = (COUNTS.join(", "), COUNTS.join(", -"));
    format!(
        "(SELECT {headings}, {counts}, tag, session FROM labelled_usage
          UNION ALL SELECT {headings}, {counts}, '', '' FROM usage
          UNION ALL SELECT {headings}, -{negated}, '', '' FROM labelled_usage)"
    )
}

/// What to group by, what to order by, and the members of a row.
type Grouping = (&'static str, &'static str, &'static str);

/// The ids that the query's `key` can mean.
const NAMED: &str = "SELECT ?1 AS value UNION ALL SELECT 'trust:' || ?1 UNION ALL SELECT id FROM keys WHERE name = ?1";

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
        Attribute::Session => Some(("session", "session", "'session', nullif(session, '')")),
        Attribute::Tag => Some(("tag", "tag", "'tag', nullif(tag, '')")),
        _ => None,
    }
}
