//! The books are a keyed value and not a row, because only such a write can be made without holding up every answer.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_core::error::ApiError;
use wasm_bindgen::JsValue;
use worker::wasm_bindgen_futures::JsFuture;

use super::{Single, Store, decode, failed, text};
use crate::js::storage;

const BOOKS: &str = "books";

impl Store {
    pub(crate) fn books<T: DeserializeOwned>(&self) -> Result<Option<T>, ApiError> {
        storage::get_text(&self.storage, BOOKS).map_err(thrown)?.map(|text| decode(BOOKS, &text)).transpose()
    }

    pub(crate) fn put_books(&self, books: &impl Serialize) -> Result<(), ApiError> {
        storage::put_text(&self.storage, BOOKS, &text(books)?).map_err(thrown)
    }

    pub(crate) fn put_books_unconfirmed<T: Serialize>(&self, books: &T) -> Result<JsFuture, ApiError> {
        Ok(storage::put_text_unconfirmed(&self.storage, BOOKS, &text(books)?).into())
    }

    /// Before format 4 they were in `meta`.
    pub(super) fn move_books(&self) -> Result<(), ApiError> {
        let rows: Vec<Single<String>> =
            self.query("DELETE FROM meta WHERE name = ? RETURNING value", [BOOKS.into()])?;
        rows.iter().try_for_each(|row| storage::put_text(&self.storage, BOOKS, &row.value)).map_err(thrown)
    }
}

pub(crate) fn thrown(error: JsValue) -> ApiError {
    failed(&worker::Error::from(error))
}
