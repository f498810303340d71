// A model in its estimated attitude, among the directions in which the particles hold its axis. The viewpoint turns.

import { byId, colour } from "./dom.js";

const TURN_RAD_S = 0.3;
const FRAME_MS = 60;
const canvas = byId("body");
const pen = canvas.getContext("2d");
const view = { yaw: 0.6, pitch: 0.35, isHeld: matchMedia("(prefers-reduced-motion)").matches };
let scene = null;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const plus = (a, scale, b) => a.map((part, axis) => part + scale * b[axis]);
const unit = (a) => a.map((part) => part / (Math.hypot(...a) || 1));
const normalOf = (corners) => unit(corners.reduce((sum, corner, n) => plus(sum, 1, cross(corner, corners[(n + 1) % corners.length])), [0, 0, 0]));

function turned(quaternion, vector) {
  const twice = cross(quaternion, vector).map((part) => 2 * part);
  return plus(plus(vector, quaternion[3], twice), 1, cross(quaternion, twice));
}

function facingTheSun(corners, hinge, toSun) {
  const normal = normalOf(corners);
  const half = Math.atan2(dot(cross(normal, toSun), hinge), dot(normal, toSun)) / 2;
  return corners.map((corner) => turned([...hinge.map((part) => part * Math.sin(half)), Math.cos(half)], corner));
}

export function showBody(polygons, fitted, attitude, particles, axis) {
  canvas.hidden = !polygons?.length;
  if (canvas.hidden) return (scene = null);
  const quaternion = fitted ?? attitude?.held ?? attitude?.clusters[0]?.quaternion ?? [0, 0, 0, 1];
  const toSun = attitude?.to_sun ?? unit([1, 0.5, 0.8]);
  const reach = Math.max(...polygons.flatMap(({ corners_m }) => corners_m.map((corner) => Math.hypot(...corner))));
  const faces = polygons.map(({ corners_m, albedo, hinge }) => {
    const placed = corners_m.map((corner) => turned(quaternion, corner.map((part) => (0.68 * part) / reach)));
    const corners = hinge ? facingTheSun(placed, turned(quaternion, hinge), toSun) : placed;
    return { corners, albedo, isWing: Boolean(hinge), normal: normalOf(corners) };
  });
  const arrows = [["axis", turned(quaternion, axis)], ...(attitude?.to_sun ? [["Sun", toSun], ["site", attitude.to_site]] : [])];
  scene = { faces, arrows, toSun, dots: particles.map((particle) => turned(particle, axis)) };
  paint();
}

function paint() {
  if (!scene || !canvas.offsetWidth || document.hidden) return;
  const toward = [Math.cos(view.yaw) * Math.cos(view.pitch), Math.sin(view.yaw) * Math.cos(view.pitch), Math.sin(view.pitch)];
  const right = unit(cross([0, 0, 1], toward));
  const [up, radius] = [cross(toward, right), 0.44 * canvas.height];
  const place = (point) => [canvas.width / 2 + radius * dot(point, right), canvas.height / 2 - radius * dot(point, up)];
  const [text, line, panel, accent, series] = ["text", "line", "panel", "accent", "series-1"].map(colour);
  const trace = (points) => (pen.beginPath(), points.forEach((point) => pen.lineTo(...place(point))));
  const ink = (style, alpha = 1) => Object.assign(pen, { fillStyle: style, strokeStyle: style, globalAlpha: alpha });
  const strokes = [
    ...scene.dots.map((point) => [dot(point, toward), () => (ink(series, dot(point, toward) > 0 ? 0.9 : 0.35), pen.fillRect(...place(point), 5, 5))]),
    ...scene.arrows.map(([name, way]) => [dot(way, toward), () => {
      ink(name === "axis" ? series : accent, dot(way, toward) > 0 ? 1 : 0.5);
      trace([way.map((part) => 0.55 * part), way]), pen.stroke();
      pen.fillText(name, ...place(way.map((part) => 1.08 * part)));
    }]),
    ...scene.faces.filter(({ normal, isWing }) => isWing || dot(normal, toward) > 0).map(({ corners, normal, albedo, isWing }) => {
      const light = dot(normal, toward) > 0 ? Math.max(dot(normal, scene.toSun), 0) : 0;
      return [isWing ? dot(plus(corners[0], 1, corners[2]), toward) / 2 : 0, () => {
        trace(corners), pen.closePath();
        ink(panel), pen.fill();
        ink(text, 0.08 + light * (0.3 + 0.6 * albedo)), pen.fill();
        ink(text, 0.6), pen.stroke();
      }];
    }),
  ];
  pen.clearRect(0, 0, canvas.width, canvas.height);
  Object.assign(pen, { lineWidth: 2, font: "20px system-ui", textAlign: "center", textBaseline: "middle" });
  ink(line), pen.beginPath(), pen.arc(canvas.width / 2, canvas.height / 2, radius, 0, 2 * Math.PI), pen.stroke();
  for (const [, stroke] of strokes.sort((a, b) => a[0] - b[0])) stroke();
}

function steer(yaw, pitch) {
  Object.assign(view, { yaw: view.yaw + yaw, pitch: Math.min(Math.max(view.pitch + pitch, -1.5), 1.5), isHeld: true });
  paint();
}

canvas.addEventListener("pointermove", (event) => event.buttons && steer(-event.movementX / 100, event.movementY / 100));
canvas.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [0.15, 0], ArrowRight: [-0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
  if (step) event.preventDefault(), steer(...step);
});
setInterval(() => view.isHeld || ((view.yaw += (TURN_RAD_S * FRAME_MS) / 1e3), paint()), FRAME_MS);
