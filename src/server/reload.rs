//! Housekeeping once a second: reading the rules again, and freeing expired sessions.

use std::sync::Arc;
use std::time::Duration;

use super::proxy::Proxy;
use crate::channel::rules;

/// Files are compared by what they say, so a swapped symlink or a kept timestamp hides nothing.
pub(super) async fn watch(proxy: Arc<Proxy>) {
    let mut last = None;
    while proxy.closing.run_until_cancelled(tokio::time::sleep(Duration::from_secs(1))).await.is_some() {
        let (sessions, folder) = (proxy.sessions.clone(), proxy.config.rules_folder.clone());
        let reading = tokio::task::spawn_blocking(move || {
            sessions.sweep();
            folder.as_deref().map(rules::read_folder)
        });
        let Ok(Some(read)) = reading.await else { continue };
        if last.as_ref() == Some(&read)
            || (last.is_none() && read.as_ref().is_ok_and(|files| is_current(&proxy, files)))
        {
            last = Some(read);
            continue;
        }
        let files = read.iter().flatten();
        let errors: Vec<_> =
            files.clone().filter_map(|file| file.rules.as_ref().err()).chain(read.as_ref().err()).collect();
        if read.is_ok() {
            proxy.set_channels(files.map(|file| (file.channel.clone(), file.rules.clone().ok())).collect());
        }
        errors.iter().for_each(|error| tracing::error!("the old rules stay: {error}"));
        if errors.is_empty() {
            tracing::info!("the rules were reloaded");
        }
        proxy.services.metrics.rules_reloaded(errors.is_empty());
        last = Some(read);
    }
}

fn is_current(proxy: &Proxy, files: &[rules::File]) -> bool {
    let same = |file: &rules::File| {
        proxy
            .channel(&file.channel)
            .is_some_and(|channel| file.rules.as_ref() == Ok(&channel.settings.load().rules))
    };
    files.len() == proxy.channels.load().len() && files.iter().all(same)
}
