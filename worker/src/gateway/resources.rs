//! A key's files and batches: recording them, and listing them from that record.

use futures_util::future::join_all;
use tidegate_core::call::{Call, Content};
use tidegate_core::error::ApiError;
use tidegate_core::operation::{Action, Operation};
use tidegate_core::pool::Ticket;
use tidegate_core::provider::Reply;
use tidegate_core::resources::{Kind, Page, PageQuery, Resource};

use super::{Ending, Exchange};
use crate::pool::{self, Command};

/// Each costs an upstream call, and Cloudflare's free plan allows a request 50.
const MOST_REFRESHED: usize = 20;

impl Exchange {
    /// Awaited before the client hears of a resource, so that its next request can name it.
    pub(super) async fn own(&self, ticket: &Ticket, resources: Vec<Resource>) -> Result<(), ApiError> {
        if resources.is_empty() {
            return Ok(());
        }
        let command =
            Command::Own { key_hash: self.key_hash.clone(), account_id: ticket.account_id.clone(), resources };
        match pool::call(&self.env, &command).await {
            Err(error) if error.status == 503 => pool::call(&self.env, &command).await,
            recorded => recorded,
        }
    }

    pub(super) async fn list(&self, kind: Kind) -> Result<Reply, ApiError> {
        let query = PageQuery::parse(kind, self.request.query())?;
        let ask = self.call(&Operation::List(kind), Content::Unread).ask(self.id, &self.key_hash).into();
        let command = Command::List { key_hash: self.key_hash.clone(), ask, query: query.clone() };
        let mut page: Page = pool::call(&self.env, &command).await?;
        let stale = page.resources.iter_mut().filter(|resource| resource.is_stale()).take(MOST_REFRESHED);
        join_all(stale.map(|resource| self.refresh(resource))).await;
        Ok(page.reply(&query))
    }

    /// If the account does not answer, the last description stands.
    async fn refresh(&self, resource: &mut Resource) {
        let operation = Operation::Item { kind: resource.kind, id: resource.id.clone(), action: Action::Get };
        let call = Call { query: None, ..self.call(&operation, Content::Unread) };
        if let Ok(Ending::Whole(reply)) = self.attempts(&call, None).await
            && let Some(fresh) = Resource::in_reply(&operation, false, &reply).pop()
        {
            *resource = fresh;
        }
    }
}
