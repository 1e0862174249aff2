// The HLS tests mean something only if their judge passes right seams and fails wrong ones.
// These playlists are written by hand; the proxy takes no part.
import assert from "node:assert/strict";
import { test } from "node:test";

import { assertPlayedHls, frameAt, hlsClip, judgeHls, openHlsViewers } from "./support/hls.js";
import { programme } from "./support/judge.js";
import { startSite } from "./support/site.js";

const [TITLE, AD] = [hlsClip({ number: 1, seconds: 12 }), hlsClip({ number: 2, seconds: 2 })];
const PIECES = programme([AD], [TITLE]);
const SPAN = { until: 4 };

const MULTIVARIANT = `#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="a",DEFAULT=YES,URI="1.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=99000,CODECS="avc1.64000b,mp4a.40.2",RESOLUTION=160x90,AUDIO="a"
0.m3u8
`;

function mediaPlaylist(track, pieces) {
  const stretch = ({ clip, from, start, end }) => [
    `#EXT-X-MAP:URI="${clip.base}${track}-init.mp4"`,
    `#EXT-X-PROGRAM-DATE-TIME:${new Date(Date.UTC(2026, 0) + start * 1000).toISOString()}`,
    ...Array.from({ length: (end - start) / 2 }, (_, i) => `#EXTINF:2,\n${clip.base}${track}-${from / 2 + i + 1}.m4s`),
  ];
  const stretches = pieces.map((piece) => stretch(piece).join("\n")).join("\n#EXT-X-DISCONTINUITY\n");
  return `#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:2\n#EXT-X-PLAYLIST-TYPE:VOD\n${stretches}\n#EXT-X-ENDLIST\n`;
}

async function play(t, sound, players) {
  const routes = { "/index.m3u8": MULTIVARIANT, "/0.m3u8": mediaPlaylist(0, PIECES), "/1.m3u8": mediaPlaylist(1, sound) };
  const site = await startSite(t, routes);
  return (await openHlsViewers(t, site, players))({ url: `${site.url}/index.m3u8`, untilFrame: frameAt(PIECES, SPAN.until) });
}

test("a right seam passes, and fails against a programme that is one frame different", async (t) => {
  const recordings = await play(t, PIECES);
  assertPlayedHls(recordings, PIECES, SPAN);
  for (const recording of Object.values(recordings)) {
    assert.match(judgeHls(recording, programme([AD, 0, 2.04], [TITLE]), SPAN).found.join("\n"), /video is missing/);
  }
});

test("the sound of another ad fails", async (t) => {
  const recordings = await play(t, programme([TITLE, 0, 2], [TITLE]), ["hls.js"]);
  assert.match(judgeHls(recordings["hls.js"], PIECES, SPAN).found.join("\n"), /audio at .* is -2\.\d+ s late/);
});
