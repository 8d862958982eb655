//! Books a finished request: frees its hold, records its usage and charges its key.

use alloc::format;

use super::{Advance, Archive, Bill, Closing, Desk};
use crate::error::ApiError;
use crate::money::NanoUsd;
use crate::prices::{self, Price};
use crate::spending::{Heading, Tally};
use crate::time::Millis;
use crate::usage::{Charge, Tokens};

/// Who a bill goes to.
#[derive(Clone, Copy)]
struct Payer<'a> {
    key_id: &'a str,
    account_id: &'a str,
    has_budget: bool,
}

impl Desk {
    pub(super) fn close(&mut self, closing: Closing, archive: &impl Archive, now: Millis) -> Result<(), ApiError> {
        let Closing { id, summary, outcomes, bill } = closing;
        if !self.books.mark_closed(id) {
            return Ok(());
        }
        let reserved = self.books.holds.remove(&id.0).and_then(|hold| hold.reserved);
        for outcome in &outcomes {
            self.pool.settle(outcome, now);
        }
        let mut used = Tally::default();
        if let (Some(bill), Some(key_id), Some(last)) = (bill, &summary.key_id, summary.attempts.last()) {
            let mut payer = Payer { key_id, account_id: &last.account, has_budget: reserved.is_some() };
            let nothing = Advance { amount: NanoUsd(0), at: now };
            let (owed, paid) = match bill {
                Bill::Call { charges, cut_after_tokens } => {
                    (self.record(&payer, &charges, cut_after_tokens, &mut used, now), nothing)
                }
                Bill::BatchMade { id } => {
                    let amount = reserved.unwrap_or_default();
                    archive.swap_advance(key_id, &id, Some(Advance { amount, at: now }))?;
                    (amount, nothing)
                }
                Bill::BatchRead { id, charges } => match archive.swap_advance(key_id, &id, None)? {
                    Some(advance) => {
                        payer.has_budget = advance.amount.0 > 0;
                        (
                            self.record(&payer, &charges, None, &mut used, now),
                            if payer.has_budget { advance } else { nothing },
                        )
                    }
                    None => (NanoUsd(0), nothing),
                },
            };
            self.books.change_standing(key_id, archive, |standing| standing.charge(owed, paid.amount, paid.at))?;
        }
        let is_member = |id: &str| self.pool.members.contains_key(id);
        self.books.stats.count_request(summary, &used, is_member, now);
        Ok(())
    }

    /// Records what the upstream reported, and gives what the key owes. That can be more: a budget must not be
    /// dodged by leaving before the last count, or by reaching a model that has no price.
    fn record(
        &mut self,
        payer: &Payer<'_>,
        charges: &[Charge],
        cut_after_tokens: Option<u64>,
        used: &mut Tally,
        now: Millis,
    ) -> NanoUsd {
        let mut owed = NanoUsd(0);
        for charge in charges {
            let price = self.price(payer.account_id, &charge.model);
            // A client picks the name, and nothing has shown that this one is a model's.
            let unproven = price.is_none() && cut_after_tokens.is_some() && charge.tokens == Tokens::default();
            let model = if unproven { "(unknown)" } else { &charge.model };
            let tally = Tally {
                requests: charge.requests,
                partial_requests: cut_after_tokens.map_or(0, |_| charge.requests),
                unpriced_requests: if price.is_none() { charge.requests.max(1) } else { 0 },
                tokens: charge.tokens,
                cost_nano_usd: price.map(|price| price.cost(charge)).unwrap_or_default(),
            };
            let (day, batch, Payer { key_id, account_id, .. }) = (now.date(), charge.rate.batch, *payer);
            let entry = self.books.entries.usage.entry(format!("{day} {key_id} {account_id} {batch} {model}"));
            let heading =
                || Heading { day, key_id: key_id.into(), account_id: account_id.into(), model: model.into(), batch };
            entry.or_insert_with(|| (heading(), Tally::default())).1.add(&tally);
            self.books.stats.count_usage(prices::label(model, &self.pool.config.prices), &tally);
            used.add(&tally);

            let mut at_least = charge.clone();
            at_least.tokens.output_tokens = charge.tokens.output_tokens.max(cut_after_tokens.unwrap_or(0));
            owed = owed.plus(if payer.has_budget {
                price.unwrap_or(Price::DEAREST).cost(&at_least)
            } else {
                tally.cost_nano_usd
            });
        }
        owed
    }

    /// The operator's price for the client's name comes first, then that of the model which the account maps it to.
    fn price(&self, account_id: &str, model: &str) -> Option<Price> {
        let own = &self.pool.config.prices;
        let renamed = self.pool.members.get(account_id).and_then(|member| member.account.settings.renamed(model));
        renamed
            .filter(|_| !own.contains_key(model))
            .and_then(|name| Price::of(name, own))
            .or_else(|| Price::of(model, own))
    }
}
