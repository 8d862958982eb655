//! The pages of the history.

use std::rc::Rc;

use tidegate_core::base::error::ApiError;
use tidegate_core::telemetry::history::PageInfo;

use super::{Store, encode, number};

impl Store {
    pub(crate) fn pages(&self) -> Result<Rc<Vec<PageInfo>>, ApiError> {
        if let Some(pages) = &self.caches.borrow().pages {
            return Ok(Rc::clone(pages));
        }
        let pages = Rc::new(self.decoded("history", "SELECT info AS value FROM history ORDER BY id", [])?);
        self.caches.borrow_mut().pages = Some(Rc::clone(&pages));
        Ok(pages)
    }

    pub(crate) fn put_page(&self, page: PageInfo, records: String) -> Result<(), ApiError> {
        self.run("INSERT OR REPLACE INTO history VALUES (?, ?, ?)", [number(page.id), encode(&page)?, records.into()])?;
        self.change_pages(|pages| {
            pages.retain(|other| other.id != page.id);
            pages.insert(pages.partition_point(|other| other.id < page.id), page);
        });
        Ok(())
    }

    pub(crate) fn page_text(&self, id: u64) -> Result<String, ApiError> {
        Ok(self.single("SELECT records AS value FROM history WHERE id = ?", [number(id)])?.unwrap_or_default())
    }

    pub(crate) fn delete_pages(&self, ids: &[u64]) -> Result<(), ApiError> {
        if !ids.is_empty() {
            self.run("DELETE FROM history WHERE id IN (SELECT value FROM json_each(?))", [encode(&ids)?])?;
            self.change_pages(|pages| pages.retain(|page| !ids.contains(&page.id)));
        }
        Ok(())
    }

    fn change_pages(&self, change: impl FnOnce(&mut Vec<PageInfo>)) {
        if let Some(pages) = &mut self.caches.borrow_mut().pages {
            change(Rc::make_mut(pages));
        }
    }
}
