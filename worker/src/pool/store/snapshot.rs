//! The write buffer is a keyed value and not a row, because only such a write can be made without holding up every
//! answer.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_core::base::error::ApiError;
use wasm_bindgen::JsValue;

use super::{Store, decode, failed, text};
use crate::js::executor::{Settling, settling};
use crate::js::storage;

const SNAPSHOT_KEY: &str = "books";

impl Store {
    pub(crate) fn snapshot<T: DeserializeOwned>(&self) -> Result<Option<T>, ApiError> {
        storage::get_text(&self.storage, SNAPSHOT_KEY)
            .map_err(thrown)?
            .map(|text| decode(SNAPSHOT_KEY, &text))
            .transpose()
    }

    pub(crate) fn put_snapshot(&self, snapshot: &impl Serialize) -> Result<(), ApiError> {
        storage::put_text(&self.storage, SNAPSHOT_KEY, &text(snapshot)?).map_err(thrown)
    }

    pub(crate) fn put_snapshot_unconfirmed<T: Serialize>(&self, snapshot: &T) -> Result<Settling, ApiError> {
        Ok(settling(&storage::put_text_unconfirmed(&self.storage, SNAPSHOT_KEY, &text(snapshot)?)))
    }

    /// Before format 4 they were in `meta`.
    pub(super) fn move_snapshot(&self) -> Result<(), ApiError> {
        let saved = self.single::<String>("DELETE FROM meta WHERE name = ? RETURNING value", [SNAPSHOT_KEY.into()])?;
        saved.map_or(Ok(()), |text| storage::put_text(&self.storage, SNAPSHOT_KEY, &text)).map_err(thrown)
    }
}

pub(crate) fn thrown(error: JsValue) -> ApiError {
    failed(&worker::Error::from(error))
}
