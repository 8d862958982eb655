//! One attempt with the client's own credential.

use std::time::Duration;

use tidegate_core::call::Call;
use tidegate_core::desk::Ask;
use tidegate_core::error::ApiError;
use tidegate_core::failover::Failover;
use tidegate_core::provider::ProviderKind;
use tidegate_core::{headers, passthrough};

use super::{Ending, Exchange};
use crate::upstream::{self, Answer, Terms};

impl Exchange {
    pub(super) async fn pass_through(&self, call: &Call<'_>) -> Result<Ending, ApiError> {
        let ask = Ask { passes_through: true, ..call.ask(self.id.get(), &self.key_hash) };
        let (_, config) = self.lease(&ask, &mut Failover::default()).await?;
        let (provider, silence) = (ProviderKind::Anthropic.provider(), Duration::from_secs(config.timeout_secs));
        let mut shaped = passthrough::shape(call, &config)?;
        headers::hide_client_address(call.headers, &mut shaped.headers);
        let terms = Terms {
            counted: self.begin_attempt(passthrough::ACCOUNT),
            ..Terms::plain(provider, call.operation.clone(), silence, Some(self.request.signal()))
        };
        let body = self.request.stream().filter(|_| call.operation.has_body()).map(Into::into);
        match self.holding(upstream::attempt(shaped, body, terms)).await {
            Answer::Open(open) => Ok(Ending::Open(open, None)),
            Answer::Whole(reply, verdict) => {
                self.end_attempt(&reply, verdict, None, None);
                Ok(Ending::Whole(passthrough::presentable(reply)))
            }
        }
    }
}
