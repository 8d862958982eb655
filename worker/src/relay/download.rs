//! A file's content, or a batch's results.

use tidegate_core::classify::Verdict;
use tidegate_core::resources::{Kind, Resource, Results};

use crate::js::{ReadError, Writer};
use crate::upstream::Open;

const CHUNK_BYTES: usize = 64 << 10;

pub(super) async fn relay(
    open: &Open,
    client: &Writer,
    results: &mut Results,
    own: impl AsyncFn(Vec<Resource>),
) -> Result<Verdict, ReadError> {
    let (reader, silence) = (open.fetch.reader(), open.terms.silence);
    loop {
        let chunk = reader.read(1, CHUNK_BYTES, silence).await?;
        if open.terms.operation.kind() == Some(Kind::Batch) {
            match &chunk {
                Some(chunk) => results.push(&chunk.to_vec()).map_err(|_| ReadError::TooLarge)?,
                None => results.end_line(),
            }
            own(results.take_made()).await;
        }
        let Some(chunk) = chunk else { return Ok(Verdict::Served) };
        if !client.send_array(&chunk, silence).await {
            return Ok(Verdict::ClientLeft);
        }
    }
}
