//! The model list: Anthropic's, or the clouds', less what this key cannot call.

use tidegate_core::call::{Call, Content};
use tidegate_core::catalogue::{self, Listing};
use tidegate_core::error::ApiError;
use tidegate_core::operation::Operation;
use tidegate_core::provider::Reply;

use super::{Ending, Exchange};
use crate::pool::Command;

impl Exchange {
    pub(super) async fn models(&self, operation: &Operation) -> Result<Ending, ApiError> {
        let query = self.request.query();
        let whole_list = (*operation == Operation::ListModels).then(|| catalogue::whole_list_query(query));
        let call = Call { query: whole_list.as_deref().or(query), ..self.call(operation, Content::Unread) };
        let reply = match self.attempts(call, None).await? {
            Ending::Whole(reply) if matches!(reply.status, 200 | 403 | 404 | 500..) => reply,
            ending => return Ok(ending),
        };
        let listing = Listing::of(operation, &reply);
        let command = Command::CallableModels { key_hash: self.key_hash.clone(), listed: listing.ids() };
        let Some(models) = self.ask_pool::<Option<Vec<String>>>(&command).await? else {
            return Ok(Ending::Whole(reply));
        };
        let answer = Reply::json(200, &listing.answer(&models, operation, query)?);
        Ok(Ending::Whole(if reply.status == 200 { Reply { headers: reply.headers, ..answer } } else { answer }))
    }
}
