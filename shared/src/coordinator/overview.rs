//! The answer of `/admin/overview`.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::access::keys::KeyView;
use crate::base::time::Millis;
use crate::routing::status::PoolView;
use crate::settings::config::{Mode, Strategy};
use crate::telemetry::spending::Row;
use crate::telemetry::stats::{Point, RecentRequest};

/// All that the dashboard and `status --watch` show.
#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    pub time: Millis,
    pub mode: Mode,
    pub strategy: Strategy,
    pub pool: PoolView,
    pub in_flight: usize,
    pub today: Row,
    /// The keys that have spent most this month.
    pub keys: Vec<KeyView>,
    pub minutes: Vec<Point>,
    pub hours: Vec<Point>,
    pub recent: Vec<RecentRequest>,
}
