// Reads the clip and frame number that make up each picture of support/media.js.
const CELLS = 16;
const canvas = new OffscreenCanvas(CELLS * 4, 9).getContext("2d", { willReadFrequently: true });

export function readBarCode(picture) {
  canvas.drawImage(picture, 0, 0, CELLS * 4, 9);
  const row = canvas.getImageData(0, 4, CELLS * 4, 1).data;
  let code = 0;
  for (let cell = 0; cell < CELLS; cell++) code |= (row[(cell * 4 + 2) * 4] > 127) << cell;
  return { clip: code >> 12, frame: code & 0xfff };
}
