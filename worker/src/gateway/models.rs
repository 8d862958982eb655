//! The model list: Anthropic's, or the clouds', less what this key cannot call.

use tidegate_core::base::error::ApiError;
use tidegate_core::provider::call::{Call, Content};
use tidegate_core::provider::catalogue::{self, Listing};
use tidegate_core::wire::operation::Operation;
use tidegate_core::wire::reply::Reply;

use super::context::{ClientReply, RequestContext};
use super::read::RequestBody;
use crate::pool::protocol::Command;

impl RequestContext {
    pub(super) async fn models(&self, operation: &Operation) -> Result<ClientReply, ApiError> {
        let query = catalogue::client_query(self.request.query(), &self.request.headers);
        let whole_list =
            (*operation == Operation::ListModels).then(|| catalogue::whole_list_query(self.request.query()));
        let asking = self.with_rewrites(async |rewrites| {
            let operation = catalogue::with_alias_resolved(operation, &rewrites.aliases);
            let call = Call {
                query: whole_list.as_deref().or(self.request.query()),
                ..self.call(&operation, Content::Unread)
            };
            self.forward(call, &RequestBody::Absent).await.map(|reply| (operation, reply))
        });
        let (ref operation, reply) = asking.await?;
        let reply = match reply {
            ClientReply::Whole(reply) if matches!(reply.status, 200 | 403 | 404 | 500..) => reply,
            ending => return Ok(ending),
        };
        let listing = Listing::of(operation, &reply);
        let command = Command::CallableModels {
            key_hash: self.key_hash.clone(),
            listed: listing.ids(),
            with_aliases: whole_list.is_some(),
        };
        let Some(models) = self.call_pool::<Option<Vec<String>>>(&command).await? else {
            return Ok(ClientReply::Whole(reply));
        };
        let answer = Reply::json(200, &listing.answer(&models, operation, query.as_deref())?);
        Ok(ClientReply::Whole(if reply.status == 200 { Reply { headers: reply.headers, ..answer } } else { answer }))
    }
}
