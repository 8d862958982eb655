//! Carries an open stream to the client.

use tidegate_core::classify::Verdict;
use tidegate_core::sse::Phase;
use tidegate_core::usage::Usage;

use crate::js::Writer;
use crate::upstream::{self, Stream};

/// Runs until the stream ends, one way or another. The upstream call is cancelled on return.
pub(crate) async fn relay(mut stream: Box<Stream>, client: Writer) -> (Verdict, Usage) {
    let silence = stream.terms.silence;
    let verdict = loop {
        if !client.send(&stream.scanner.take(), silence).await {
            break Verdict::ClientLeft;
        }
        match &stream.scanner.phase {
            Phase::Complete => break Verdict::Served,
            Phase::Failed { data, .. } => break stream.judge(data).1,
            Phase::Opening | Phase::Content => {}
        }
        if let Err(error) = stream.advance(silence).await {
            let (error, verdict) = upstream::broken(error, &stream.terms.client);
            if verdict != Verdict::ClientLeft {
                client.send(error.event().as_bytes(), silence).await;
            }
            break verdict;
        }
    };
    if verdict != Verdict::ClientLeft {
        client.finish(silence).await;
    }
    if verdict == Verdict::Served {
        stream.drain().await;
    }
    (verdict, stream.scanner.usage)
}
