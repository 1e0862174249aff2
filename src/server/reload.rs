//! Reads the rules again once a second.

use std::sync::Arc;
use std::time::Duration;

use super::proxy::Proxy;
use crate::channel::rules;

const INTERVAL: Duration = Duration::from_secs(1);

/// Files are compared by what they say, so a swapped symlink or a kept timestamp hides nothing.
pub(super) async fn watch(proxy: Arc<Proxy>) {
    let mut last_read = None;
    while proxy.closing.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        let folder = proxy.config.rules_folder.clone();
        let reading = tokio::task::spawn_blocking(move || folder.as_deref().map(rules::read_folder));
        let Ok(Some(read)) = reading.await else { continue };
        let unchanged = match &last_read {
            Some(last_read) => *last_read == read,
            None => read.as_ref().is_ok_and(|files| are_in_force(&proxy, files)),
        };
        if !unchanged {
            match &read {
                Ok(files) => apply(&proxy, files),
                Err(error) => {
                    tracing::error!("the old rules stay: {error}");
                    proxy.services.metrics.rules_reloaded(false);
                }
            }
        }
        last_read = Some(read);
    }
}

/// A file with an error leaves its channel as it was.
fn apply(proxy: &Proxy, files: &[rules::File]) {
    proxy.set_channels(files.iter().map(|file| (file.channel.clone(), file.rules.clone().ok())).collect());
    let mut all_valid = true;
    for file in files {
        if let Err(error) = &file.rules {
            tracing::error!("the old rules stay: {error}");
            all_valid = false;
        }
    }
    if all_valid {
        tracing::info!("the rules were reloaded");
    }
    proxy.services.metrics.rules_reloaded(all_valid);
}

fn are_in_force(proxy: &Proxy, files: &[rules::File]) -> bool {
    let is_in_force = |file: &rules::File| {
        proxy
            .channel(&file.channel)
            .is_some_and(|channel| file.rules.as_ref() == Ok(&channel.settings.load().rules))
    };
    files.len() == proxy.channels.load().len() && files.iter().all(is_in_force)
}
