//! Carries an open reply to the client.

use std::mem;
use std::time::Duration;

use tidegate_core::classify::Verdict;
use tidegate_core::resources::{Kind, Resource, Results};
use tidegate_core::sse::{PING, Phase};
use tidegate_core::usage::Usage;

use crate::js::{ReadError, Writable, Writer};
use crate::upstream::{self, Open};

const PING_EVERY: Duration = Duration::from_secs(15);

pub(crate) struct Relayed {
    pub(crate) verdict: Verdict,
    pub(crate) usage: Option<Usage>,
}

/// Runs until the reply ends, one way or another, and then cancels the upstream call. `own` gets each
/// container and file that the reply names before the client does.
pub(crate) async fn relay(mut open: Open, client: Writable, own: impl AsyncFn(Vec<Resource>)) -> Relayed {
    let client = client.get_writer();
    if open.terms.operation.downloads() {
        let verdict = download(&mut open, &client, own).await.unwrap_or_else(|error| {
            // There is no way to say why within a file, but it must not look whole.
            client.cut();
            upstream::broken(error, open.terms.client.as_ref()).1
        });
        return Relayed { verdict, usage: None };
    }
    let verdict = events(&mut open, &client, own).await;
    if verdict == Verdict::ClientLeft {
        client.cut();
    } else {
        client.finish(open.terms.silence).await;
    }
    if verdict == Verdict::Served {
        // Reaching the end of a complete reply lets its connection be used again.
        let _ = open.reader.next(Duration::from_secs(1)).await;
    }
    Relayed { verdict, usage: Some(open.scanner.usage) }
}

async fn events(open: &mut Open, client: &Writer, own: impl AsyncFn(Vec<Resource>)) -> Verdict {
    let silence = open.terms.silence;
    let mut silent_for = Duration::ZERO;
    loop {
        own(mem::take(&mut open.scanner.made)).await;
        if !client.send(&open.scanner.take(), silence).await {
            return Verdict::ClientLeft;
        }
        match &open.scanner.phase {
            Phase::Complete => return Verdict::Served,
            Phase::Failed { data, .. } => return open.judge(data).1,
            Phase::Opening | Phase::Content => {}
        }
        let left = silence.saturating_sub(silent_for);
        let wait = if open.decoder.is_some() { left.min(PING_EVERY) } else { left };
        match open.advance(wait).await {
            Ok(()) => silent_for = Duration::ZERO,
            Err(ReadError::Silent) if wait < left => {
                silent_for += wait;
                if !client.send(PING.as_bytes(), silence).await {
                    return Verdict::ClientLeft;
                }
            }
            Err(error) => {
                let (error, verdict) = upstream::broken(error, open.terms.client.as_ref());
                if verdict != Verdict::ClientLeft {
                    client.send(error.event().as_bytes(), silence).await;
                }
                return verdict;
            }
        }
    }
}

async fn download(open: &mut Open, client: &Writer, own: impl AsyncFn(Vec<Resource>)) -> Result<Verdict, ReadError> {
    let silence = open.terms.silence;
    let mut results = (open.terms.operation.kind() == Some(Kind::Batch)).then(Results::default);
    loop {
        let chunk = open.reader.next(silence).await?;
        if let Some(results) = &mut results {
            match &chunk {
                Some(chunk) => results.push(&chunk.to_vec()).map_err(|_| ReadError::TooLarge)?,
                None => results.end_line(),
            }
            own(results.take_made()).await;
        }
        let Some(chunk) = chunk else { break };
        if !client.send_array(&chunk, silence).await {
            client.cut();
            return Ok(Verdict::ClientLeft);
        }
    }
    client.finish(silence).await;
    Ok(Verdict::Served)
}
