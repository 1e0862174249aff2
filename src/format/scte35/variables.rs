//! The `scte.*` variables of an ad server URL, named as MediaTailor names them.

use serde_json::Value;

use super::{SegmentationDescriptor, SpliceInfoSection, Upid};

#[derive(Default)]
struct Variables(Vec<(String, String)>);

impl SpliceInfoSection {
    /// Names without the `scte.` prefix, and values not yet URL-encoded. What the cue lacks is left out.
    ///
    /// `segmentation_index` picks the descriptor that opened the break; `None` means the first.
    pub fn variables(&self, segmentation_index: Option<usize>) -> Vec<(String, String)> {
        let mut out = Variables::default();
        let descriptor = self.segmentation_descriptors.get(segmentation_index.unwrap_or(0));
        if let Some(insert) = self.splice_insert() {
            out.add("event_id", insert.event_id);
            out.add("unique_program_id", insert.unique_program_id);
            out.add("avail_num", insert.avail_num);
            out.add("avails_expected", insert.avails_expected);
        } else if let Some(descriptor) = descriptor {
            out.add("event_id", descriptor.event_id);
        }
        if let Some(descriptor) = descriptor.filter(|descriptor| !descriptor.cancel) {
            out.add_segmentation(descriptor);
        }
        out.0
    }
}

impl Variables {
    fn add(&mut self, name: impl Into<String>, value: impl ToString) {
        self.0.push((name.into(), value.to_string()));
    }

    fn add_segmentation(&mut self, descriptor: &SegmentationDescriptor) {
        self.add("segmentation_event_id", descriptor.event_id);
        self.add("segmentation_type_id", descriptor.type_id);
        self.add("segment_num", descriptor.segment.num);
        self.add("segments_expected", descriptor.segment.expected);
        if let Some(sub_segment) = descriptor.sub_segment {
            self.add("sub_segment_num", sub_segment.num);
            self.add("sub_segments_expected", sub_segment.expected);
        }
        self.add("delivery_not_restricted_flag", descriptor.restrictions.is_none());
        if let Some(restrictions) = descriptor.restrictions {
            self.add("web_delivery_allowed_flag", restrictions.web_delivery_allowed);
            self.add("no_regional_blackout_flag", restrictions.no_regional_blackout);
            self.add("archive_allowed_flag", restrictions.archive_allowed);
            self.add("device_restrictions", restrictions.device_restrictions);
        }
        let parts = descriptor.upid.parts();
        if let Some(first) = parts.iter().find(|part| !part.bytes.is_empty()) {
            self.add("segmentation_upid", first.text());
        }
        if let Some(mpu) = parts.iter().find(|part| part.upid_type == Upid::MPU) {
            self.add_private_data(mpu);
        }
    }

    /// An MPU holds either a JSON object or tokens between colons.
    fn add_private_data(&mut self, mpu: &Upid) {
        // Some encoders leave out the `format_identifier` before JSON.
        let mut readings = [4, 0].into_iter().filter_map(|skip| mpu.bytes.get(skip..));
        let Some(json) = readings.find_map(|data| serde_json::from_slice(data).ok().filter(Value::is_object))
        else {
            let text = mpu.text();
            for (index, token) in text.strip_prefix(':').unwrap_or(&text).split(':').enumerate() {
                self.add(format!("segmentation_upid.private_data.{index}"), token);
            }
            return;
        };
        for path in ["assetId", "cueData.key", "cueData.value"] {
            let name = format!("segmentation_upid.{path}");
            match path.split('.').fold(&json, |value, key| &value[key]) {
                Value::Null => {}
                Value::String(text) => self.add(name, text),
                other => self.add(name, other),
            }
        }
    }
}
