//! Whether the messages that a reader did not get were really purged.
//!
//! A server that has fallen behind its cluster can skip messages that the stream still holds, and a
//! reader cannot tell that from a purge. So after a gap, the stream's leader is asked for each
//! origin's last message.

use super::{
    call::{within, Replaced},
    check::CHECKS,
    message::Message,
    session::Session,
};
use anyhow::{ensure, Result};
use futures_util::{stream, StreamExt, TryStreamExt};

const ASK: &str = "ask for each origin's last message";
/// Each answer can be a whole block.
const AT_ONCE: usize = 8;

impl Session<'_> {
    /// With their sequence numbers, and without their entries.
    async fn last_messages(&self) -> Result<Vec<(u64, Message)>> {
        let (channel, read) = (self.channel, self.sequence.get());
        let listing = within(ASK, channel.stream.info_with_subjects(">")).await?;
        ensure!(
            listing.info.state.last_sequence >= read,
            "the leader is behind"
        );
        let mut subjects: Vec<_> = within(ASK, listing.try_collect()).await?;
        subjects.retain(|(subject, _)| *subject != channel.subject(0, CHECKS));
        let last = async |(subject, _): (String, _)| {
            let last = within(
                ASK,
                channel.stream.get_last_raw_message_by_subject(&subject),
            )
            .await?;
            // No reader counts one that it cannot read.
            let message = Message::decode(&last.payload, channel.contexts).ok();
            anyhow::Ok(message.map(|message| {
                (
                    last.sequence,
                    Message {
                        entries: Vec::new(),
                        ..message
                    },
                )
            }))
        };
        let lasts = stream::iter(subjects).map(last).buffer_unordered(AT_ONCE);
        Ok(lasts
            .try_collect::<Vec<_>>()
            .await?
            .into_iter()
            .flatten()
            .collect())
    }

    /// Whether no gap so far has hidden anything. Fails if one has, so that the stream is read anew.
    pub async fn audit(&self) -> Result<bool> {
        let gaps = self.gaps.get();
        if self.audited.get() == gaps {
            return Ok(true);
        }
        // The checks report a NATS that does not answer.
        let Ok(lasts) = self.last_messages().await else {
            return Ok(false);
        };
        let end = lasts.iter().map(|last| last.0).max().unwrap_or(0);
        self.read_until(|| self.sequence.get() >= end).await;
        if self.gaps.get() != gaps {
            return Ok(false);
        }
        let ledger = self.held.ledger.borrow();
        ensure!(
            !lasts.iter().any(|last| ledger.has_missed(&last.1)),
            Replaced
        );
        self.audited.set(gaps);
        Ok(true)
    }
}
